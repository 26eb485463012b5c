"""X-ray and visible-light scans with what instruments add, and no model that a solver could match exactly.

    python instrument_cases.py NAME OUT.npz [SEED]

The object is finer than the result's pixel, the beam's tails leave the window, and detector pixels integrate. The file
is in ptyjax's scan layout, with no probe, since a user has none. `wavelength` and `pixel_size` (SI) are what the user
knows. Keys that begin with `tru` are for judging only, and scoring.py does that.
Needs NumPy and SciPy.
"""

import sys

import numpy as np
from scipy import fft, ndimage

DETECTOR = 64
# The simulation's window is twice as wide as a reconstruction's, and its pixel half as large.
GRID, SIZE = 4 * DETECTOR, 768
_K = np.stack(np.meshgrid(*[fft.fftfreq(GRID) * 2 * DETECTOR] * 2, indexing="ij"))
"""Frequencies in detector pixels."""
_R = np.hypot(*_K)
_X = (np.indices((GRID, GRID)) - GRID // 2) / 2
"""Places in pixels of the result."""


def chip(rng, radians):
    """Wires and pads in several layers."""
    height = np.zeros((SIZE, SIZE))
    for _ in range(900):
        (top, left), sides = rng.integers(0, SIZE, 2), rng.permutation([rng.integers(4, 12), rng.integers(10, 90)])
        height[top : top + sides[0], left : left + sides[1]] += rng.uniform(0.3, 1)
    height = ndimage.gaussian_filter(height, 1.0)
    return radians * height / np.quantile(height, 0.99)


def cells(rng, radians):
    """Round bodies with inner texture, on an empty ground."""
    height, grid = np.zeros((SIZE, SIZE)), np.indices((SIZE, SIZE))
    for _ in range(45):
        centre, radius = rng.uniform(0, SIZE, (2, 1, 1)), rng.uniform(12, 60)
        height += np.sqrt(np.maximum(radius**2 - ((grid - centre) ** 2).sum(axis=0), 0))
    texture = ndimage.gaussian_filter(rng.normal(size=height.shape), 3)
    height = ndimage.gaussian_filter(height * (1 + 0.06 * texture / texture.std()), 1.0)
    return radians * height / np.quantile(height, 0.99)


def focus(pupil, spread, astigmatism=0.0):
    """The beam of a pupil, out of focus by so much that it moves `spread` pixels for each pixel of the detector."""
    curve = (spread + astigmatism) * _K[0] ** 2 + (spread - astigmatism) * _K[1] ** 2
    return fft.fftshift(fft.ifft2(pupil * np.exp(-1j * np.pi * curve / DETECTOR)))


def rough(rng, width, radians):
    field = ndimage.gaussian_filter(rng.normal(size=(GRID, GRID)), width, mode="wrap")
    return np.exp(1j * radians * field / field.std())


def zone_plate(rng, spread=1.2):
    return focus(np.clip(11.5 - _R, 0, 1) * np.clip(_R - 3.5, 0, 1) * rough(rng, 4, 0.3), spread)


def spiral(count, step):
    n = np.arange(count)
    return step * np.sqrt(n / np.pi)[:, None] * np.c_[np.sin(2.39996 * n), np.cos(2.39996 * n)]


def grid_of(counts, step):
    return (np.indices(counts).reshape(2, -1).T - (np.array(counts) - 1) / 2) * step


def expose(layers, beam_of, places, absorption=0.08, gap=0.0, smear=((0, 0),)):
    """Frames of unit mean sum. `gap` is λz between layers, in pixels²; `smear` lists moves within an exposure."""
    objects, frames = np.exp((1j - absorption) * layers), np.zeros((len(places), DETECTOR, DETECTOR))
    onward, kept = np.exp(-1j * np.pi * gap * (_R / DETECTOR) ** 2), slice(DETECTOR, 3 * DETECTOR)
    for n, place in enumerate(places):
        spectrum = fft.fft2(beam_of(n))
        for move in smear:
            corner, fraction = np.divmod(2 * (place + move) + (SIZE - GRID) // 2, 1)
            wave = fft.ifft2(spectrum * np.exp(-1j * np.pi * np.tensordot(fraction, _K, 1) / DETECTOR))
            for depth, layer in enumerate(objects):
                wave = fft.ifft2(fft.fft2(wave) * onward) if depth else wave
                wave = wave * layer[tuple(slice(int(c), int(c) + GRID) for c in corner)]
            fine = fft.fftshift(abs(fft.fft2(wave)) ** 2)[kept, kept]
            frames[n] += fine.reshape(DETECTOR, 2, DETECTOR, 2).sum(axis=(1, 3))
    return frames / frames.sum(axis=(1, 2)).mean()


def scan(counts, logged, places, layers, wavelength=1.55e-10, pixel=2e-8, **more):
    return dict(
        intensities=counts, positions=logged, centered=True, wavelength=wavelength, pixel_size=pixel, truth=layers,
        true_pixel=pixel / 2, true_positions=(places + SIZE / 4) * pixel, **more,
    )  # fmt: skip


def counted(rng, frames, photons):
    return rng.poisson(frames * photons).astype("uint32")


def zone_plate_case(rng):
    """A ring pupil out of focus, a gap between detector modules, and a stage that is off by half a pixel."""
    layers, beam, logged = chip(rng, 2.5)[None], zone_plate(rng), spiral(400, 6)
    places = logged + rng.normal(0, 0.5, logged.shape)
    mask = rng.random((DETECTOR, DETECTOR)) < 0.003
    mask[46:49] = True
    return scan(counted(rng, expose(layers, lambda n: beam, places), 1e6) * ~mask, logged, places, layers, mask=mask)


def mirrors_case(rng):
    """A square pupil with stripes from the mirrors' figure, and foci that do not coincide."""
    stripes = rough(rng, 2, 0.4)[0]
    pupil = np.clip(8.5 - abs(_K[0]), 0, 1) * np.clip(6.5 - abs(_K[1]), 0, 1) * np.outer(stripes, np.roll(stripes, 90))
    layers, beam, places = cells(rng, 6)[None], focus(pupil, -0.4, 1.3), grid_of((24, 24), 4.3)
    return scan(counted(rng, expose(layers, lambda n: beam, places), 5e5), places, places, layers)


def in_focus_case(rng):
    """A small focus on a raster, at a low dose."""
    layers, beam, places = chip(rng, 1)[None], zone_plate(rng, 0.0), grid_of((40, 40), 2.1)
    return scan(counted(rng, expose(layers, lambda n: beam, places), 2e4), places, places, layers)


def beamstop_case(rng):
    """A pinhole upstream of the sample, and a stop over the brightest pixels."""
    hole = fft.fft2(np.clip(2 * (13 - np.hypot(*_X)), 0, 1))
    beam, layers = fft.ifft2(hole * np.exp(-1j * np.pi * 25 * (_R / DETECTOR) ** 2)), chip(rng, 1.5)[None]
    places, pixels = spiral(400, 6), np.indices((DETECTOR, DETECTOR)) - DETECTOR // 2
    mask = (np.hypot(*pixels) < 2.5) | ((pixels[1] == 0) & (pixels[0] > 0))
    return scan(counted(rng, expose(layers, lambda n: beam, places), 3e6) * ~mask, places, places, layers, mask=mask)


def diffuser_case(rng):
    """Visible light through ground glass, on a 12-bit camera that saturates, with its offset left in."""
    beam = np.exp(-((np.hypot(*_X) / 16) ** 6)) * rough(rng, 6, 2.0)
    layers, places = cells(rng, 8)[None], spiral(300, 7)
    frames = expose(layers, lambda n: beam, places)
    electrons = rng.poisson(frames * 3e4 / np.quantile(frames.max(axis=(1, 2)), 0.3))
    counts = np.clip(np.round(electrons / 7 + 100 + rng.normal(0, 1.2, frames.shape)), 0, 4095).astype("uint16")
    return scan(counts, places, places, layers, 6.33e-7, 4e-6)


def fly_scan_case(rng):
    """The stage moves on during each exposure, and every other line runs backwards, logged a pixel late."""
    layers, beam, logged = chip(rng, 2)[None], zone_plate(rng, 1.0), grid_of((22, 22), 6)
    places = logged + np.outer(np.repeat((-1) ** np.arange(22), 22), [0, 1.0])
    frames = expose(layers, lambda n: beam, places, smear=[(0, along) for along in (-2.25, -0.75, 0.75, 2.25)])
    return scan(counted(rng, frames, 1e6), logged, places, layers)


def drift_case(rng):
    """A beam whose focus and strength wander, on a stage that is scaled by 3%, turned by 1.5° and drifting."""
    layers, pupil, logged = chip(rng, 2)[None], fft.fft2(fft.ifftshift(zone_plate(rng, 0.0))), spiral(400, 6)
    time, turn = np.linspace(0, 1, len(logged)), np.radians(1.5)
    places = 1.03 * logged @ [[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]] + np.outer(time, [3, -2])
    spread = 1.2 + 0.15 * np.sin(9 * time) + rng.normal(0, 0.03, len(time))
    strength = rng.normal(1, 0.05, len(time))
    frames = expose(layers, lambda n: strength[n] * focus(pupil, spread[n]), places)
    return scan(counted(rng, frames, 1e6), logged, places, layers)


def two_layers_case(rng):
    """Two chips, far enough apart that one slice cannot describe them."""
    layers, beam, places, gap = np.stack([chip(rng, 1.2), chip(rng, 1.2)]), zone_plate(rng, 0.8), spiral(500, 5), 40
    frames = expose(layers, lambda n: beam, places, gap=gap)
    return scan(counted(rng, frames, 3e6), places, places, layers, true_gap=gap * 2e-8**2 / 1.55e-10)


CASES = {
    "zone-plate": zone_plate_case,
    "mirrors": mirrors_case,
    "small-focus": in_focus_case,
    "beamstop": beamstop_case,
    "diffuser": diffuser_case,
    "fly-scan": fly_scan_case,
    "drift": drift_case,
    "two-layers": two_layers_case,
}

if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in CASES:
        sys.exit(f"{__doc__}\nNames: {', '.join(CASES)}")
    np.savez(sys.argv[2], **CASES[sys.argv[1]](np.random.default_rng(int(sys.argv[3]) if sys.argv[3:] else 0)))
