"""The array's pose, from the bright images. The spectrum of each shows the aperture twice, about ± its LED's angle."""

import dataclasses

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from ...errors import InputError
from .geometry import Microscope, Pose

# The grid of the search: offsets in units of the aperture, turns, factors on the height, and factors on the aperture.
_OFFSETS = np.linspace(-0.6, 0.6, 17)
_TURNS = np.radians(np.arange(-44, 45, 4))
_LIFTS = np.geomspace(0.8, 1.25, 7)
_APERTURES = np.geomspace(0.87, 1.15, 7)
# The other four are these turned by half, which gives the same discs.
_ORIENTATIONS = (0, 1, 4, 5)
# Another orientation must score this many times as much as the stated one.
_CLEARLY = 1.25
# The drawing stands unless another pose gains this much, which is about one faint rim.
_CLEAR_GAIN = 0.5
# A rim is this wide, in units of the aperture: for the search, and afterwards.
_BLUNT = 0.06
_SHARP = 0.03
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
    bright = bright_images(means, microscope)
    to_pixels = microscope.to_pixels(images.shape[1:])
    seen = dataclasses.replace(microscope, leds=microscope.leds[bright], brightness=microscope.brightness[bright])
    spectra = _whitened(np.nan_to_num(images[bright]))
    used = seen.brightness > 0
    na = float(microscope.na)
    numbers = np.arange(len(used))[:, None]

    def score(depths: np.ndarray, read: np.ndarray) -> np.ndarray:
        """Each bright image counts for the rims of its LEDs inside the aperture, and against if it has none.

        The LEDs' depths below the rim are in units of the aperture. Images and their LEDs are the first two axes.
        """
        inside = (used.T * np.clip(5 * depths + 1, 0, 1).T).T
        return np.sum(read * inside, axis=(0, 1)) - np.sum(1 - inside.max(axis=1), axis=0)

    def search(orientation: int) -> tuple[float, Pose]:
        """Offsets are added to the sines, which near the axis is as good as moving the LEDs."""
        turns, lifts = (values.ravel() for values in np.meshgrid(_TURNS, _LIFTS))
        centred = np.moveaxis(seen.sines(Pose(np.zeros(2), turns, lifts), orientation), 0, -1).astype(np.float32)
        moves = (na * _OFFSETS[:, None] / lifts).astype(np.float32)
        rows = centred[:, :, 0, None, None] + moves[:, None]
        columns = centred[:, :, 1, None, None] + moves
        distances = np.sqrt(rows**2 + columns**2) / na
        (height, width) = images.shape[1:]
        rows, columns = (
            np.round(sines * factor).astype(np.int32) for sines, factor in zip((rows, columns), to_pixels, strict=True)
        )
        points = (
            np.arange(len(used), dtype=np.int32).reshape(-1, 1, 1, 1, 1) * height + rows % height
        ) * width + columns % width
        pairs = zip(_APERTURES.tolist(), blunt, strict=True)
        scores = np.stack([score(aperture - distances, rims.take(points)) for aperture, rims in pairs])
        size, row, column, n = np.unravel_index(scores.argmax(), scores.shape)
        return scores.max(), Pose(na * _OFFSETS[[row, column]], turns[n], lifts[n], _APERTURES[size])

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
        sines = seen.sines(as_pose(values), orientation)
        rims = _rims(spectra, values[4] * na * to_pixels, _SHARP)
        points = [np.broadcast_to(numbers, used.shape), *np.moveaxis(sines * to_pixels, -1, 0)]
        return (
            4 * wrong_side
            + ((values[3] - 1) / _LIFT_LEEWAY) ** 2
            - float(score(depths[bright], scipy.ndimage.map_coordinates(rims, points, order=1, mode="grid-wrap")))
        )

    first = np.r_[found[orientation][1].offset / na, found[orientation][1][1:]]
    options = {"initial_simplex": np.r_[[first], first + 0.03 * np.eye(5)], "maxfev": 150, "xatol": 2e-3, "fatol": 1e-2}
    bounds = [(None, None)] * 3 + [(0.9 * grid[0], 1.1 * grid[-1]) for grid in (_LIFTS, _APERTURES)]
    best = scipy.optimize.minimize(loss, first, method="Nelder-Mead", bounds=bounds, options=options)
    return as_pose(best.x) if best.fun < loss(np.r_[0, 0, 0, 1.0, 1.0]) - _CLEAR_GAIN else Pose(), orientation


def contrast_spectra(images: Float[np.ndarray, "n rows columns"]) -> Complex[np.ndarray, "n rows columns"]:
    """Of each image over its mean, less 1, and tapered to its edges."""
    taper = np.outer(*map(np.hanning, images.shape[1:])).astype(images.dtype) ** 0.25
    return scipy.fft.ifft2((images / (images.mean(axis=(1, 2), keepdims=True) + 1e-30) - 1) * taper, norm="forward")


def _whitened(images: Float[np.ndarray, "n rows columns"]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The transforms of their log spectra, without what they have in common, which is the specimen's."""
    power = abs(contrast_spectra(images)) ** 2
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
    return scipy.fft.irfft2(transforms * scipy.fft.rfft2(edge.astype(transforms.real.dtype)), shape)
