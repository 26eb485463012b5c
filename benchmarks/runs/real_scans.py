"""The default solver on open scans: simulated ones against their noise floors, and the measured ones by the command."""

import numpy as np
from matplotlib.figure import Figure

import ptyjax as pj
from benchmarks.cases import cache, cases, scans
from benchmarks.runs.common import PICTURES, check, command, run, skip
from ptyjax.analysis.view import view_for
from ptyjax.plots.panels import show_object

FEW_FRAMES = "--position-unit m --pixel-size 8nm --crop 256"
STEM = "--voltage 300kV --semi-angle 1.03mrad --step 31.25A"


def solve(case, probe=None, positions=None, **options):
    scan = pj.Scan(case["positions"] if positions is None else positions, centered=case["centered"])
    return pj.reconstruct(case["intensities"], case["probe"] if probe is None else probe, pj.Auto(**options), scan=scan)


def lit(case):
    return cases.illuminated(case["probe"], case["positions"], case["truth"].shape)


def fixed_error(case):
    return cases.relative_error(solve(case, fixed_probe=True).object, case["truth"], lit(case))


def on_positions(rng, positions, size, curvature, phase_range):
    positions = positions - positions.min(axis=0)
    rows, columns = positions.max(axis=0) + size
    truth = cases.specimen(rng, max(rows, columns), phase_range)[:rows, :columns]
    return cases.photon_case(rng, truth, cases.defocused_probe(size, curvature), positions, 1e6)


def spiral(rng):
    turn = 4.4 * np.sqrt(np.arange(520)) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(520))
    return on_positions(rng, np.c_[turn.real, turn.imag].round().astype(int), 64, 6.0, 25.0)


def weak():
    case = cache.case("sparse-weak")
    check("`sparse-weak`: error / floor", fixed_error(case) / cache.noise_floor(case), 1.25)
    case = cache.case("dense-weak")
    check("`dense-weak`: error / floor", fixed_error(case) / cache.noise_floor(case), 1.25)


def strong():
    for name, make in (("`sparse-strong`", cases.CASES["sparse-strong"]), ("A strong object on a spiral", spiral)):
        ratios = [
            fixed_error(case) / cache.noise_floor(case) for case in map(make, map(np.random.default_rng, range(10)))
        ]
        check(f"{name}: error / floor, the ninth best of ten seeds", sorted(ratios)[8], 1.5)


def dense():
    errors = [fixed_error(cache.case("dense-strong", seed)) for seed in range(10)]
    check(
        "`dense-strong`: error / seed 0's floor, the ninth best of ten",
        sorted(errors)[8] / cache.noise_floor(cache.case("dense-strong")),
        1.5,
    )


def blind():
    rng = np.random.default_rng(0)
    case = cases.CASES["sparse-strong"](rng)
    x, truth, where = np.asarray(solve(case, cases.defocused_probe(64, 4.5)).object), case["truth"], lit(case)
    for lag in (1, 8, 64):  # A blind fit leaves a ramp and a factor open.
        for axis in (0, 1):
            ratio = where * x * truth.conj()
            x = x * np.exp(-1j * np.angle(np.vdot(ratio, np.roll(ratio, -lag, axis))) / lag * np.indices(x.shape)[axis])
    error = cases.relative_error(x * np.linalg.norm(truth[where]) / np.linalg.norm(x[where]), truth, where)
    check("`sparse-strong` from 25% too little defocus: error / floor", error / cache.noise_floor(case), 3)

    for size, curvature in ((32, 3.0), (64, 6.0)):
        grid = cases.raster((20, 20), size // 8) + rng.integers(0, size // 16 + 1, (400, 2))
        case = on_positions(rng, grid, size, curvature, 10.0)
        wrong = case["positions"] + 0.8 * rng.normal(size=grid.shape)
        result = solve(case, cases.defocused_probe(size, 0.75 * curvature), wrong, refine_positions=True)
        truths = cases.residual(case, case | {"object": case["truth"]})
        check(f"Wrong defocus and positions, {size} pixels: residual / the truth's", result.residual / truths, 1.1)
        errors, affine = np.asarray(result.positions) - case["positions"], np.c_[np.ones(len(grid)), case["positions"]]
        common = np.linalg.lstsq(affine, errors)[0]
        check("and the positions' RMS error, in pixels", errors.std(axis=0).max(), 0.1)
        check("of which a common scale, which a defocus nearly makes up for, in %", 100 * np.abs(common[1:]).max(), 0.5)
        check("and the rest, in pixels", np.std(errors - affine @ common, axis=0).max(), 0.05)


def measured():
    runs = {
        "X-ray, far field": (scans.STAR, "", 0.0943),
        "X-ray, near field": (scans.NEAR_FIELD, "--focus-distance 3.65mm", 0.0352),
        "Electrons": (scans.ELECTRONS, STEM, 0.1632),
    }
    figure = Figure(figsize=(12, 4.4), layout="constrained")
    row = figure.subplots(1, 3)
    for axes, (title, (name, flags, most)) in zip(row, runs.items(), strict=True):
        try:
            result = command(scans.find(name), flags.split())[0]
        except scans.Unavailable as reason:
            skip(title, reason)
            continue
        check(f"{title}: residual", result.residual, most)
        show_object(axes, pj.unwrapped_phase(result), f"{title}: phase (rad)", view_for(result))
    if all(axes.images for axes in row):
        figure.savefig(PICTURES / "measured.jpg", dpi=85)


def star():
    for flags, most in (("--modes 3", 0.091), ("--no-background", 0.110), ("--no-background --modes 3", 0.0935)):
        check(
            f"The far-field star, `{flags}`: residual",
            command(scans.find(scans.STAR), flags.split())[0].residual,
            most,
        )
    scan = cases.siemens_star()
    result = pj.reconstruct(scan["intensities"], None, scan=pj.Scan(scan["positions"]))
    check("The far-field star, with no probe: residual", result.residual, 0.0943)
    result = command(scans.find(scans.FEW_FRAMES), FEW_FRAMES.split())[0]
    check("Twenty frames: residual", result.residual, 0.105)
    check("and whether it says that they are mirrored", "mirrored" in " ".join(result.choices), least=1)


if __name__ == "__main__":
    run(__doc__, weak, strong, dense, blind, measured, star)
