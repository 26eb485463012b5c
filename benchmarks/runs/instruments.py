"""X-ray and optical scans as instruments make them, with no flag: errors over five seeds, and CDTools beside us."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, scoring
from benchmarks.runs.common import NO_TRIALS, arrays, check, command, fourth, run, seconds, skip

MOST = {"zone-plate": 0.0168, "mirrors": 0.029, "small-focus": 0.033, "beamstop": 0.022, "diffuser": 0.0127}
MOST |= {"fly-scan": 0.037, "drift": 0.044, "bench": 0.25, "mirrored": 0.035, "mirrored-pillar": 0.035}
# CDTools gets the effects that each case needs, as far as it has them.
THEIRS = {"zone-plate": "--positions", "fly-scan": "--positions --modes 3", "drift": "--positions --weights"}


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


def cdtools():
    """It starts from the probe that we found, which is more than a user would have."""
    if not (python := os.environ.get("PTYJAX_PEERS_PYTHON")):
        return skip("CDTools", "set PTYJAX_PEERS_PYTHON to a Python that has it")
    for name in MOST:
        with tempfile.TemporaryDirectory() as folder:
            case, path, theirs = cache.instrument_case(name), Path(folder) / "scan.npz", Path(folder) / "theirs.npz"
            np.savez(path, **case)
            result, spent, memory = [command(path, []) for _ in range(2)][1]  # The first fills the compilation cache.
            np.savez(path, **case, probe=result.probe[0])
            flags = f"--adam 0.01 --background --passes 100 {THEIRS.get(name, '')} --out {theirs}".split()
            words = [python, "-m", "benchmarks.peers.peer_cdtools", path, "1e6", *flags]
            last = subprocess.run(words, capture_output=True, text=True, check=True).stdout.splitlines()[-1]
            scores = [scoring.phase_error(case, found) for found in (arrays(result), dict(np.load(theirs)))]
            their_time = json.loads(last)["seconds"]
        check(f"`{name}`: our error, over CDTools' {scores[1]:.3f}", scores[0] / scores[1])
        check(f"and our command's time, over its {their_time:.0f} s for 100 passes", spent / their_time, 1)
        check("and our memory, in GB", memory / 1e9, 1.5)


if __name__ == "__main__":
    run(__doc__, errors, layers, exact, cdtools)
