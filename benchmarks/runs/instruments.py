"""X-ray and optical scans as instruments make them, with no flag: errors over five seeds."""

import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, scoring
from benchmarks.runs.common import NO_TRIALS, arrays, check, fourth, run, seconds

MOST = {"zone-plate": 0.0168, "mirrors": 0.029, "small-focus": 0.033, "beamstop": 0.022, "diffuser": 0.0127}
MOST |= {"fly-scan": 0.037, "drift": 0.044, "bench": 0.25, "mirrored": 0.035, "mirrored-pillar": 0.035}


def solve(case, **options):
    units = {name: case[name] for name in ("pixel_size", "wavelength")}
    scan = pj.Scan(case["positions"], centered=True, mask=case.get("mask"), **units)
    return pj.reconstruct(case["intensities"], None, pj.Auto(**options), scan=scan)


def errors():
    for name, most in MOST.items():
        results = [(case, solve(case)) for case in (cache.instrument_case(name, seed) for seed in range(5))]
        found = [scoring.phase_error(case, arrays(result)) for case, result in results]
        check(f"`{name}`: the fourth best error of {np.round(found, 4)}", sorted(found)[3], most)
        check("and how many of the five are OK", sum(result.status == 0 for _, result in results), least=4)


def layers():
    for name, told, most in (("two-layers", False, 0.048), ("far-layers", False, 0.06), ("far-layers", True, 0.07)):
        found = []
        for case in (cache.instrument_case(name, seed) for seed in range(5)):
            result = solve(case, slices=2, thickness=2 * case["true_gap"] if told else None)
            worse = max(scoring.layer_errors(case, arrays(result)))
            found.append(
                [scoring.phase_error(case, arrays(result)), worse, abs(result.slice_spacing / case["true_gap"] - 1)]
            )
        fourth(name + ", told" * told, ("error", "worse layer", "gap's error"), found, (most, 0.1, 0.1))
    check("With one slice, `far-layers` is flagged", bool(solve(case).status), least=1)
    check(
        "and `two-layers` is thick", bool(solve(cache.instrument_case("two-layers")).status & pj.Status.THICK), least=1
    )


def exact():
    case = cache.case("sparse-weak")
    scan = pj.Scan(case["positions"], centered=case["centered"])

    def timed(**options):
        return seconds(lambda: pj.reconstruct(case["intensities"], case["probe"], pj.Auto(**options), scan=scan), 1)

    check("An exact scan: its time, over that with no trials", timed() / timed(**NO_TRIALS), 1.3)


if __name__ == "__main__":
    run(__doc__, errors, layers, exact)
