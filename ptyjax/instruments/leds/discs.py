"""The array's pose, from the bright images. The spectrum of each shows the aperture twice, about ± its LED's angle."""

import dataclasses
import itertools

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ...errors import InputError
from .geometry import Microscope, Pose

# The grid of the search: offsets in units of the aperture, turns, factors on the height, and factors on the aperture.
_OFFSETS, _TURNS = np.linspace(-0.6, 0.6, 17), np.radians(np.arange(-44, 45, 4))
_LIFTS, _APERTURES = np.geomspace(0.8, 1.25, 7), np.geomspace(0.87, 1.15, 7)
# The other four are these turned by half, which gives the same discs.
_ORIENTATIONS = (0, 1, 4, 5)
# Another orientation must score this many times as much as the stated one.
_CLEARLY = 1.25
# The drawing stands unless another pose gains this much, which is about one faint rim.
_CLEAR_GAIN = 0.5
# A rim is this wide, in units of the aperture: for the search, and afterwards.
_BLUNT, _SHARP = 0.06, 0.03
# An image is bright if it has this share of the light of the brightest.
_BRIGHT = 0.3
# LEDs may differ in brightness by this share.
_UNEVEN = 0.25
# On a logarithmic scale, a blurred rim seems this many pixels further out.
_BLEED = 0.5
# The discs hardly tell the height from the aperture. A height that is off by this share costs as much as a rim gains.
_LIFT_LEEWAY = 0.3


def bright_images(means: Float[np.ndarray, " images"], microscope: Microscope) -> Bool[np.ndarray, " images"]:
    """Those with an LED inside the aperture."""
    level = means / microscope.brightness.max(axis=1)
    return level > _BRIGHT * level.max()


def find_pose(
    images: Float[np.ndarray, "images rows columns"], microscope: Microscope, may_turn: bool
) -> tuple[Pose, int]:
    """From the middle of the field. It comes with the orientation of the LEDs' axes."""
    if not np.nanmax(means := np.nan_to_num(images).mean(axis=(1, 2))) > 0:
        raise InputError("the images are all dark")
    bright, to_pixels = bright_images(means, microscope), microscope.to_pixels(images.shape[1:])
    seen = dataclasses.replace(microscope, leds=microscope.leds[bright], brightness=microscope.brightness[bright])
    spectra, used, na = _whitened(images[bright], means[bright]), seen.brightness > 0, float(microscope.na)
    numbers = np.arange(len(used))[:, None]

    def score(sines: np.ndarray, aperture: float, read: np.ndarray) -> np.ndarray:
        """Each bright image counts for the rims of its LEDs inside the aperture, and against if it has none."""
        inside = used * np.clip((aperture * na - np.linalg.norm(sines, axis=-1)) / (0.2 * na) + 1, 0, 1)
        return np.sum(read * inside, axis=(-2, -1)) - np.sum(1 - inside.max(axis=-1), axis=-1)

    def search(orientation: int) -> tuple[float, Pose]:
        grid = np.array(list(itertools.product(na * _OFFSETS, na * _OFFSETS, _TURNS, _LIFTS)), np.float32)
        sines = seen.sines(Pose(grid[:, :2], grid[:, 2], grid[:, 3]), orientation).astype(np.float32)
        rows, columns = np.moveaxis(np.round(sines * to_pixels).astype(np.int32) % images.shape[1:], -1, 0)
        scores = np.stack(
            [score(sines, a, rims[numbers, rows, columns]) for a, rims in zip(_APERTURES, blunt, strict=True)]
        )
        size, best = np.unravel_index(scores.argmax(), scores.shape)
        return scores.max(), Pose(grid[best, :2], grid[best, 2], grid[best, 3], _APERTURES[size])

    blunt = [_rims(spectra, aperture * na * to_pixels, _BLUNT) for aperture in _APERTURES]
    found = {code: search(code) for code in (_ORIENTATIONS if may_turn else (0,))}
    orientation = max(found, key=lambda code: found[code][0] * (1 if code else _CLEARLY))

    levels = means / microscope.brightness.max(axis=1)
    levels = np.minimum(levels / np.median(levels[bright]) * used.shape[1] ** 0.5, 1)

    def as_pose(values: np.ndarray) -> Pose:
        return Pose(na * values[:2], *values[2:])

    def loss(values: np.ndarray) -> float:
        """An LED near the rim is on the side that its image's brightness shows, or the fit would start far off."""
        depths = values[4] - np.linalg.norm(microscope.sines(as_pose(values), orientation), axis=-1) / na
        passed = np.sum((microscope.brightness > 0) * (1 + np.tanh(depths / _SHARP)) / 2, axis=1)
        wrong_side = np.sum(np.maximum(abs(passed.clip(0, 1) - levels) - _UNEVEN, 0) ** 2)
        sines, rims = seen.sines(as_pose(values), orientation), _rims(spectra, values[4] * na * to_pixels, _SHARP)
        points = [np.broadcast_to(numbers, used.shape), *np.moveaxis(sines * to_pixels, -1, 0)]
        return (
            4 * wrong_side
            + ((values[3] - 1) / _LIFT_LEEWAY) ** 2
            - float(score(sines, values[4], scipy.ndimage.map_coordinates(rims, points, order=1, mode="grid-wrap")))
        )

    first = np.r_[found[orientation][1].offset / na, found[orientation][1][1:]]
    options = {"initial_simplex": np.r_[[first], first + 0.03 * np.eye(5)], "maxfev": 150, "xatol": 2e-3, "fatol": 1e-2}
    best = scipy.optimize.minimize(loss, first, method="Nelder-Mead", options=options)
    return as_pose(best.x) if best.fun < loss(np.r_[0, 0, 0, 1.0, 1.0]) - _CLEAR_GAIN else Pose(), orientation


def _whitened(
    images: Float[np.ndarray, "n rows columns"], means: Float[np.ndarray, " n"]
) -> tuple[np.ndarray, tuple[int, ...]]:
    """The transforms of their log spectra, without what they have in common, which is the specimen's."""
    taper = np.outer(*(np.hanning(side) for side in images.shape[1:])) ** 0.25
    power = abs(scipy.fft.fft2(np.nan_to_num(images / means[:, None, None] - 1) * taper)) ** 2
    logarithms = np.log(scipy.ndimage.gaussian_filter(power, (0, 0.7, 0.7), mode="wrap") + 1e-12)
    return scipy.fft.rfft2(logarithms - logarithms.mean(axis=0) * (len(images) > 2), s=images.shape[1:]), images.shape[
        1:
    ]


def _rims(
    spectra: tuple[np.ndarray, tuple[int, ...]], radii: Float[np.ndarray, " 2"], width: float
) -> Float[np.ndarray, "n rows columns"]:
    """For each centre, by how much the log spectrum is higher just inside a circle than just outside it."""
    transforms, shape = spectra
    rows, columns = (
        np.fft.fftfreq(side, 1 / side) / (radius + _BLEED) for side, radius in zip(shape, radii, strict=True)
    )
    depth = (1 - np.hypot(rows[:, None], columns)) / max(width, 0.7 / radii.min())
    edge = depth * np.exp(-(depth**2) / 2)
    edge = edge.clip(0) / edge.clip(0).sum() - edge.clip(max=0) / edge.clip(max=0).sum()
    return scipy.fft.irfft2(transforms * scipy.fft.rfft2(edge), shape)
