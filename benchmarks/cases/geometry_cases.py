"""Scans in reflection, and with several wavelengths at once, as with a laser's high harmonics.

    python -m benchmarks.cases.geometry_cases NAME OUT.npz [SEED]

writes the case, and prints the flags that its user knows. `positions` are (y, x) in the specimen's own plane, in
metres. Keys that begin with `tru` are for judging only, by scoring.py; `true_spectrum` has each wavelength's phase, the
shortest first. Needs NumPy and SciPy.
"""

import sys

import numpy as np
from scipy import fft, ndimage

from benchmarks.cases import instrument_cases as xray

SIDE = xray.DETECTOR
# Where the detector is sampled, two points to a pixel, in its pixels from the beam.
_ROWS, _COLUMNS = (np.indices((2 * SIDE, 2 * SIDE)) - SIDE - 0.5) / 2


def seeing(rows, columns, weight=1.0):
    """A detector whose points see these frequencies, counted in the pixels of one that is small and faces the beam."""
    where = 2 * np.stack([rows, columns]) + xray.GRID // 2
    return lambda far_field: weight * np.maximum(ndimage.map_coordinates(far_field, where), 0)


def case_of(counts, places, layers, pixel, flags, stretch=1.0, **more):
    case = xray.scan(counts, places * pixel * [1, stretch], places, layers, pixel=pixel, **more)
    kept = {key: value for key, value in case.items() if key not in ("wavelength", "pixel_size")}
    return kept | dict(flags=f"--position-unit m {flags}")


def reflection(rng, degrees, stated, pitch, towards=1):
    """The beam meets the surface so many degrees from its normal. The detector, 20 mm away, faces the reflected beam.

    Its columns count towards the surface, or with `towards=-1` away from it.
    """
    angle, slope, wavelength = np.radians(degrees), pitch / 0.02, 13.5e-9
    length = np.sqrt(1 + slope**2 * (_ROWS**2 + _COLUMNS**2))
    along, normal = (np.sin(a) + towards * slope * _COLUMNS * np.cos(a) for a in (angle, angle + np.pi / 2))
    columns = towards * (along / length - np.sin(angle)) / (slope * np.cos(angle))
    detector = seeing(_ROWS / length, columns, np.maximum(normal, 0) / length**4)
    layers, beam, places = xray.chip(rng, -2.0)[None], xray.zone_plate(rng, 1.1), xray.spiral(350, 6)
    counts = xray.counted(rng, xray.expose(layers, lambda n: beam, places, detector=detector), 1e6)
    flags = f"--wavelength 13.5nm --distance 20mm --detector-pixel {pitch}m --incidence {stated}deg"
    return case_of(counts, places, layers, wavelength / (SIDE * slope), flags, 1 / np.cos(angle), true_incidence=angle)


def grazing_case(rng):
    """At 20 degrees from the surface, which bends the pattern strongly."""
    return reflection(rng, 70, 70, 1.2e-4)


def misjudged_case(rng):
    """The angle is stated 1.5 degrees off, and the detector is the other way round."""
    return reflection(rng, 60, 61.5, 1.4e-4, towards=-1)


def coloured(rng, wavelengths, shares, phases, flags, count=500):
    """One pinhole, upstream of the specimen, for all wavelengths. The middle one sets the pixel."""
    ratios, places = np.array(wavelengths) / np.median(wavelengths), xray.spiral(count, 4.5)
    hole = fft.fft2(np.clip(2 * (12 - np.hypot(*xray._X)), 0, 1) * xray.rough(rng, 4, 1.2))
    frames = 0
    for ratio, share, phase in zip(ratios, shares, phases, strict=True):
        beam = fft.ifft2(hole * np.exp(-1j * np.pi * 20 * ratio * (xray._R / SIDE) ** 2))
        detector = seeing(_ROWS / ratio, _COLUMNS / ratio)
        frames = frames + share * xray.expose(phase[None], lambda n, b=beam: b, places, detector=detector)
    counts, pixel = xray.counted(rng, frames / np.sum(shares), 3e6), np.median(wavelengths) * 0.05 / (SIDE * 1e-4)
    flags = f"--distance 50mm --detector-pixel 100um {flags}"
    more = dict(true_spectrum=phases, true_shares=np.divide(shares, np.sum(shares)))
    return case_of(counts, places, phases[len(phases) // 2][None], pixel, flags, **more)


def harmonics_case(rng):
    """Three harmonics, of unknown strengths. One of two materials has an absorption edge between them."""
    wavelengths, wires, grains = 800e-9 / np.array([19, 17, 15]), xray.chip(rng, -1.2), xray.cells(rng, -2.0)
    phases = np.stack([a * wires + b * grains for a, b in ((0.9, 1.0), (1.0, 0.5), (1.1, 0.1))])
    flags = "--wavelengths " + " ".join(f"{1e9 * value:.3f}nm" for value in wavelengths)
    return coloured(rng, wavelengths, (0.25, 0.45, 0.3), phases, flags)


def broadband_case(rng):
    """A band that is 25% wide at half its height, and a specimen whose phase grows with the wavelength."""
    ratios = np.linspace(0.76, 1.24, 13)
    shares, phases = 0.5 ** ((ratios - 1) / 0.125) ** 2, ratios[:, None, None] * xray.chip(rng, -2.0)
    return coloured(rng, 13.5e-9 * ratios, shares, phases, "--wavelength 13.5nm --bandwidth 0.25", 300)


CASES = {name[:-5]: case for name, case in list(globals().items()) if name.endswith("_case")}

if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[1] not in CASES:
        sys.exit(f"{__doc__}\nNames: {', '.join(CASES)}")
    made = CASES[sys.argv[1]](np.random.default_rng(int(sys.argv[3]) if sys.argv[3:] else 0))
    print(made.pop("flags"))
    np.savez(sys.argv[2], **made)
