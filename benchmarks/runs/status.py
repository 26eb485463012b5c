"""Whether the status tells right images from wrong ones, on scans of each instrument that are spoilt at random."""

import itertools
import tempfile
from pathlib import Path

import jax
import numpy as np

import ptyjax as pj
from benchmarks.cases import faults, fourier_cases, scoring
from benchmarks.runs.common import arrays, check, run

WRONG, RIGHT = 0.3, 0.1
INSTRUMENTS = (faults.x_rays, faults.x_rays, faults.electrons, faults.electrons, faults.beamline, faults.leds)


def solved(case, folder):
    """Through a file, as the command would."""
    path, frames, options = Path(folder) / "scan.npz", case["frames"].astype(np.float32), {}
    if case["kind"] == "leds":
        keys = ("leds", "height", "na", "magnification", "camera_pixel", "wavelength", "exposures")
        np.savez(path, images=frames, **{key: case[key] for key in keys})
    elif case["kind"] == "cube":
        np.savez(path, datacube=frames.reshape(*case["grid"], *frames.shape[1:]))
        options = dict(voltage="200kV", semi_angle="20mrad", step="0.9A")
    else:
        np.savez(
            path,
            intensities=frames,
            centered=True,
            **{k: case[k] for k in ("positions", "wavelength", "mask") if k in case},
        )
    return pj.load(path, **options).reconstruct()


def error_of(case, result):
    """Frames that are out of step on a spiral only turn the image, which may then be right."""
    if case["kind"] == "leds":
        return fourier_cases.score(np.asarray(result.object), float(np.mean(result.pixel_size)), case)[0]
    listed = [case[key] for key in ("true_positions", "nominal_positions") if case.get(key) is not None]
    kept = slice(len(listed[0]) - len(result.positions), None)
    alike = [own[kept] for own in listed if is_affine(own[kept], np.asarray(result.positions))]
    return min((scoring.phase_error(case | {"true_positions": own}, arrays(result)) for own in alike), default=np.inf)


def is_affine(positions, found):
    """Whether most of one set is an affine image of the other, as the score needs."""
    basis = np.c_[found, np.ones(len(found))]
    return np.all(np.std(basis @ np.linalg.lstsq(basis, positions)[0], axis=0) > 0.7 * positions.std(axis=0))


def outcome(instrument, fault, seed):
    """The error, and whether the status is OK. A scan that is refused has neither."""
    rng = np.random.default_rng(seed)
    case = fault(instrument(rng), rng)
    name = f"{instrument.__name__}, {fault.__name__}, seed {seed}"
    try:
        with tempfile.TemporaryDirectory() as folder:
            result = solved(case, folder)
    except pj.InputError as refusal:
        print(f"| {name}: refused | | {str(refusal).split(': ', 1)[-1][:60]} |", flush=True)
        return np.nan, False
    error = error_of(case, result)
    status = pj.Status(int(result.status))
    said = f"{status.name}, noise ratio {result.noise_ratio:.2f}, unexplained {result.unexplained:.3f}"
    print(f"| {name}: {said} | {error:.3f} | |", flush=True)
    if Path("/proc/self/maps").exists() and Path("/proc/self/maps").read_text().count("\n") > 30_000:
        jax.clear_caches()
    return error, not result.status


def tally(kinds, repeats, first_seed):
    runs = list(itertools.product(range(repeats), kinds, INSTRUMENTS))
    outcomes = [outcome(instrument, fault, first_seed + n) for n, (_, fault, instrument) in enumerate(runs)]
    errors, is_ok = map(np.array, zip(*outcomes, strict=True))
    is_wrong, is_right = errors > WRONG, errors < RIGHT
    check(
        f"Of {is_wrong.sum()} with an error over {WRONG}, how many are OK", is_ok[is_wrong].sum(), is_wrong.sum() / 50
    )
    check(f"Of {is_right.sum()} under {RIGHT}, how many are not", (~is_ok[is_right]).sum(), is_right.sum() / 20)


def seen():
    """The faults that the status was built with."""
    tally((faults.none, *faults.SEEN), 2, 0)


def unseen():
    """Other faults."""
    tally(faults.UNSEEN, 5, 1000)


if __name__ == "__main__":
    run(__doc__, seen, unseen)
