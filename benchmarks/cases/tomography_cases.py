"""Ptychographic tomography: a scan at each of many angles, of a specimen that never quite returns to its place.

    python -m benchmarks.cases.tomography_cases NAME DIR [SEED]     writes DIR/scan-000.npz and so on, and DIR.npz
    python -m benchmarks.cases.tomography_cases DIR.npz RESULT.npz  prints the error against the truth in DIR.npz

Each scan is in ptyjax's layout, with no probe, and with its `angle` θ in radians. The axis runs down the frames. A
point (z, x) is seen at the column x cos θ + z sin θ, so scikit-image's `iradon` needs −θ. The phase is −(2π/λ) ∫δ, and
0 in air. A result has `delta`, as (down, z, x), and `voxel_size`. The specimen is made of balls, whose projections are
exact, so no voxel grid is shared with a solver. The frames come from instrument_cases.py. Needs NumPy and SciPy.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, optimize

from benchmarks.cases import instrument_cases as xray

RADIUS, HEIGHT = 36, 40
"""Of the pillar, and of the part that is judged, in pixels of a result."""
WAVELENGTH, PIXEL = 1.55e-10, 2e-8


def balls(rng, count=420):
    """Rows of height, two places across, radius and density: pores and grains in a pillar of density 1."""
    radii = np.minimum(1.2 + rng.exponential(1.4, count), 8)
    across = np.sqrt(rng.random(count)) * (RADIUS - radii) * np.exp(2j * np.pi * rng.random(count))
    found = np.c_[rng.uniform(-50, 50, count), across.real, across.imag, radii, rng.choice([-0.6, -0.6, 0.9], count)]
    touch = np.linalg.norm(found[:, None, :3] - found[:, :3], axis=2) < radii[:, None] + radii
    is_pore = found[:, 4] < 0
    # Two pores in one place would have a negative density.
    return found[~np.tril(touch & is_pore[:, None] & is_pore, -1).any(axis=1)]


def projection(inside, angle, move, roll=0.0):
    """The density along the beam, on the simulation's grid. `roll` turns the axis in the image's plane."""
    rows, columns = (np.indices((xray.SIZE, xray.SIZE)) - xray.SIZE // 2) / 2 - move[:, None, None]
    down, across = rows * np.cos(roll) + columns * np.sin(roll), columns * np.cos(roll) - rows * np.sin(roll)
    total = 2 * np.sqrt(np.maximum(RADIUS**2 - (across - 3 * np.cos(angle)) ** 2, 0))
    for height, x, z, radius, density in inside:
        seen = (x + 3) * np.cos(angle) + z * np.sin(angle)
        near = tuple(slice(int(c) - 26, int(c) + 26) for c in 2 * (np.array([height, seen]) + move) + xray.SIZE // 2)
        chord = radius**2 - (down[near] - height) ** 2 - (across[near] - seen) ** 2
        total[near] += 2 * density * np.sqrt(np.maximum(chord, 0))
    return ndimage.gaussian_filter(total, 0.7)


def density(inside):
    """(down, z, x) in voxels of a result. At angle 0 the beam runs along z, and x is the frames' columns."""
    shape = np.array([HEIGHT + 24, 2 * RADIUS + 24, 2 * RADIUS + 24])
    down, z, x = np.ix_(*[(np.arange(2 * side) - side + 0.5) / 2 for side in shape])
    total = np.zeros(2 * shape, "float32") + (x**2 + z**2 < RADIUS**2)
    for height, across, deep, radius, own in inside:
        near = abs(down.ravel() - height) < radius
        total[near] += own * ((down[near] - height) ** 2 + (x - across) ** 2 + (z - deep) ** 2 < radius**2)
    return total.reshape(shape[0], 2, shape[1], 2, shape[2], 2).mean(axis=(1, 3, 5))


def series(rng, angles, step, photons, radians=7.0, jitter=3.0, roll=0.0, ageing=0.0):
    """The pillar's middle shifts the phase by `radians`. Over the series the focus drifts by the share `ageing`."""
    inside, pupil = balls(rng), fft.fft2(fft.ifftshift(xray.zone_plate(rng, 0.0)))
    time, each = np.linspace(0, 1, len(angles)), radians / (2 * RADIUS)
    moves = rng.normal(0, jitter, (len(angles), 2)) + jitter * np.c_[time - 0.5, 1 + 0.5 * np.sin(3 * angles)]
    field, scans = np.array([HEIGHT / 2 + 10, RADIUS + 22]), []
    for angle, move, age in zip(angles, moves, time, strict=True):
        turn = np.exp(2j * np.pi * rng.random())
        logged = xray.spiral(int(np.pi * (field**2).sum() / step**2), step) @ [
            [turn.real, turn.imag],
            [-turn.imag, turn.real],
        ]
        logged = logged[(abs(logged) <= field).all(axis=1)]
        beam, layers = xray.focus(pupil, 1.2 * (1 + ageing * age)), -each * projection(inside, angle, move, roll)[None]
        frames = xray.expose(layers, lambda n, beam=beam: beam, logged + rng.normal(0, 0.1, logged.shape), 0.04)
        scans.append(
            dict(intensities=xray.counted(rng, frames, photons), positions=logged, centered=True, angle=angle)
            | dict(wavelength=WAVELENGTH, pixel_size=PIXEL)
        )
    delta = density(inside) * each * WAVELENGTH / (2 * np.pi * PIXEL)
    return scans, dict(true_delta=delta, true_moves=moves)


def interlaced(count, span=np.pi):
    """In four sweeps, as a beamline takes them."""
    return np.concatenate([np.arange(first, count, 4) for first in (0, 2, 1, 3)]) * span / count


def pillar_case(rng):
    """The usual experiment. The phase wraps, and the specimen is some pixels off at every angle."""
    return series(rng, interlaced(96), 8, 3e5, roll=np.radians(0.8), ageing=0.1)


def faint_case(rng):
    """So few photons that no single scan gives a good image."""
    return series(rng, interlaced(96), 8, 600, jitter=2.0)


def sparse_case(rng):
    """Beams that leave gaps within a scan, on a good stage. Only the first scan is dense."""
    state = rng.bit_generator.state
    dense = series(rng, interlaced(96)[:1], 8, 3e5, jitter=0.0)[0]
    rng.bit_generator.state = state
    scans, truth = series(rng, interlaced(96), 30, 3e5, jitter=0.5)
    return dense + scans[1:], truth


def wedge_case(rng):
    """A holder hides all but 130 degrees."""
    return series(rng, interlaced(64, np.radians(130)) - np.radians(65), 8, 3e5)


CASES = {name[:-5]: case for name, case in list(globals().items()) if name.endswith("_case")}


def score(delta, voxel, truth):
    """The RMS error of δ inside the pillar, over its RMS variation there: 0 is perfect, and 1 is useless.

    `delta` is (down, z, x), with voxels of this many metres. The middle 40 rows are judged, to a radius of 33, and what
    is absent of them counts as zero. Both volumes are blurred by half a voxel. Only a shift is forgiven.
    """
    true = ndimage.gaussian_filter(truth["true_delta"], 0.5)
    grid = np.indices(true.shape) - (np.array(true.shape) - 1)[:, None, None, None] / 2
    judged = (abs(grid[0]) < HEIGHT / 2) & (np.hypot(grid[1], grid[2]) < RADIUS - 3)
    found = np.nan_to_num(np.asarray(delta, float))
    if abs(voxel / PIXEL - 1) > 1e-3:
        shape = tuple(int(side * voxel / PIXEL) for side in found.shape)
        found = ndimage.affine_transform(found, [PIXEL / voxel] * 3, output_shape=shape, mode="nearest")
    found = ndimage.gaussian_filter(found, 0.5)

    def detail(volume):
        return volume - ndimage.gaussian_filter(volume, 3)

    size = np.add(found.shape, true.shape)
    match = fft.irfftn(fft.rfftn(detail(found), size) * np.conj(fft.rfftn(detail(true) * judged, size)), size)
    peak = np.array(np.unravel_index(match.argmax(), size))
    peak = np.where(peak < found.shape, peak, peak - size)
    spline, where = ndimage.spline_filter(found, 5), np.argwhere(judged).T

    def error(move, every=1):
        values = ndimage.map_coordinates(spline, where[:, ::every] + move[:, None], order=5, prefilter=False)
        return np.sqrt(np.mean((values - true[judged][::every]) ** 2)) / true[judged].std()

    simplex = peak + np.vstack([np.zeros(3), 0.5 * np.eye(3)])
    options = dict(initial_simplex=simplex, maxfev=60)
    return error(optimize.minimize(error, peak, (17,), "Nelder-Mead", options=options).x)


def write(case, folder):
    scans, truth = case
    Path(folder).mkdir(parents=True, exist_ok=True)
    for number, scan in enumerate(scans):
        np.savez_compressed(Path(folder) / f"scan-{number:03}.npz", **scan)
    np.savez_compressed(f"{folder}.npz", **truth)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(f"{__doc__}\nNames: {', '.join(CASES)}")
    if sys.argv[1] in CASES:
        write(CASES[sys.argv[1]](np.random.default_rng(int(sys.argv[3]) if sys.argv[3:] else 0)), sys.argv[2])
    else:
        result = np.load(sys.argv[2])
        print(f"{score(result['delta'], float(np.mean(result['voxel_size'])), np.load(sys.argv[1])):.3f}")
