"""What a design expects to see: a kind of specimen, an image, or an earlier result. All is NumPy."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from ..analysis.unwrap import unwrapped_phase
from ..errors import InputError
from ..instruments.signs import sign_of_matter
from ..result.result import Result

# Statistics are kept at these frequencies, in cycles a pixel.
RINGS = np.geomspace(0.002, 0.7, 96, dtype=np.float32)
PATCHES = 16
_SMALLEST = 12


def atoms(rng: np.random.Generator, side: int, pixel: float) -> Complex[np.ndarray, "side side"]:
    """A sheet with atoms of two weights, about 1.8 Å apart, and a few missing."""
    if not 2e-12 < pixel < 1.5e-10:
        raise InputError(f"a pixel of {pixel:.3g} m does not suit the specimen 'atoms': choose another")
    spacing = 3.15e-10 / pixel
    turn = np.exp(2j * np.pi * rng.random())
    i, j = np.indices((2 * int(side / spacing + 2),) * 2).reshape(2, -1) - int(side / spacing + 2)
    sites = spacing * turn * np.add.outer([0, np.exp(1j * np.pi / 6) / 3**0.5], i + j * np.exp(1j * np.pi / 3))
    weights = np.array([[1.0], [0.8]]) * (rng.random(sites.shape) > 0.04)
    inside = np.maximum(abs(sites.real), abs(sites.imag)) < side / 2
    k = scipy.fft.fftfreq(side)
    rows, columns = (np.exp(-2j * np.pi * np.outer(k, part[inside])) for part in (sites.real, sites.imag))
    squared = np.add.outer(k**2, k**2) * (1e-10 / pixel) ** 2
    form = 0.25 * (1e-10 / pixel) ** 2 * np.exp(-0.13 * squared) / (1 + squared / 0.2)
    return 1j * scipy.fft.ifft2(form * ((rows * weights[inside]) @ columns.T)).real


def cells(rng: np.random.Generator, side: int, pixel: float) -> Complex[np.ndarray, "side side"]:
    """Grainy balls of 6 to 30 pixels, which change the phase by up to 3 radians."""
    thickness = np.zeros((side, side))
    along = np.arange(side)
    for row, column, radius in rng.uniform([0, 0, 6], [side, side, 30], (side**2 // 3000 + 1, 3)):
        thickness += np.sqrt(np.maximum(radius**2 - np.add.outer((along - row) ** 2, (along - column) ** 2), 0))
    grain = scipy.ndimage.gaussian_filter(rng.normal(size=thickness.shape), 1.5)
    return _matter(thickness * (1 + 0.05 * grain / grain.std()), 3.0)


def chip(rng: np.random.Generator, side: int, pixel: float) -> Complex[np.ndarray, "side side"]:
    """Straight wires of 2 to 5 pixels, which cross, and change the phase by up to 1.5 radians."""
    thickness = np.zeros((side, side))
    for row, column, width, length in rng.integers([0, 0, 2, 5], [side, side, 6, 45], (side**2 // 160 + 1, 4)):
        (thickness if rng.random() < 0.5 else thickness.T)[row : row + width, column : column + length] += rng.uniform(
            1, 3
        )
    return _matter(thickness, 1.5)


def _matter(thickness: Float[np.ndarray, "side side"], radians: float) -> Complex[np.ndarray, "side side"]:
    """With the higher phase, as for light and electrons."""
    thickness = scipy.ndimage.gaussian_filter(thickness, 0.5)
    return (1j - 0.08) * radians * thickness / (np.quantile(thickness, 0.99) or 1)


KINDS = {"atoms": atoms, "cells": cells, "chip": chip}


def logarithm_of(
    specimen: Any, side: int, pixel: float, wavelength: float, seed: int = 0
) -> Complex[np.ndarray, "side side"]:
    """Of the specimen's transmission. An image that is too small is continued by mirroring."""
    if isinstance(specimen, str):
        if specimen not in KINDS:
            raise InputError(f"'specimen' must be one of {', '.join(KINDS)}, an image or a result, not {specimen!r}")
        logarithm = KINDS[specimen](np.random.default_rng(seed), side, pixel)
        return logarithm if sign_of_matter(wavelength) > 0 else logarithm.conj()
    image = own_part(specimen, pixel)
    return np.pad(image, [(0, max(side - n, 0)) for n in image.shape], "symmetric")[:side, :side]


def own_part(specimen: Any, pixel: float) -> Complex[np.ndarray, "rows columns"]:
    """The logarithm of an image, or of a result's well-lit middle. A real image is a phase, in radians."""
    image = np.asarray(specimen.object if isinstance(specimen, Result) else specimen)
    if image.ndim != 2 or image.dtype.kind not in "uifc" or not np.isfinite(image).all():
        raise InputError(f"'specimen' must be a finite image with two axes, not {image.dtype} {image.shape}")
    if image.dtype.kind != "c":
        image = 1j * image
    else:
        phase = (
            unwrapped_phase(specimen) if isinstance(specimen, Result) else np.unwrap(np.unwrap(np.angle(image)), axis=0)
        )
        image = np.log(np.abs(image) + 1e-3 * np.abs(image).mean() + 1e-30) + 1j * phase
    if isinstance(specimen, Result):
        image = image if specimen.lit is None else image[_largest_square(np.asarray(specimen.lit))]
        if (
            specimen.pixel_size is not None
            and np.abs((zoom := np.asarray(specimen.pixel_size) / pixel) - 1).max() > 0.02
        ):
            image = scipy.ndimage.zoom(image, zoom)
    if min(image.shape) < _SMALLEST:
        raise InputError(f"'specimen' shows only {image.shape} pixels, too few to learn from: choose a kind")
    plane = np.c_[np.indices(image.shape).reshape(2, -1).T, np.ones(image.size)]
    flat = image - (plane @ np.linalg.lstsq(plane, image.ravel())[0]).reshape(image.shape)
    if flat.imag.std() < 1e-6:
        raise InputError("'specimen' has no contrast in its phase, so no image of it can be scored")
    return flat


def _largest_square(lit: np.ndarray) -> tuple[slice, ...]:
    closed = scipy.ndimage.binary_fill_holes(scipy.ndimage.binary_closing(np.pad(lit, 4), iterations=3))
    depth = scipy.ndimage.distance_transform_cdt(closed)[4:-4, 4:-4]
    middle = np.unravel_index(depth.argmax(), depth.shape)
    return tuple(slice(max(n - depth.max() + 1, 0), n + depth.max()) for n in middle)


class Ensemble(NamedTuple):
    """All that a prediction needs of a specimen."""

    patches: Complex[np.ndarray, "patches rows columns"]
    """Transmissions, with a mean intensity of 1."""
    power: Float[np.ndarray, "2 rings"]
    """The spectra of the phase and of the amplitude's logarithm. A mean over all frequencies is a pixel's variance."""


def ensemble_of(specimen: Any, window: tuple[int, ...], pixel: float, wavelength: float, seed: int = 0) -> Ensemble:
    """Random patches, and the spectra."""
    image = (
        logarithm_of(specimen, 4 * max(window), pixel, wavelength, seed)
        if isinstance(specimen, str)
        else own_part(specimen, pixel)
    )
    wide = np.exp(np.pad(image, [(n // 2, n - n // 2) for n in window], "symmetric"))
    corners = np.random.default_rng(seed).integers(0, image.shape, (PATCHES, 2))
    patches = np.stack([wide[row : row + window[0], column : column + window[1]] for row, column in corners])
    patches /= np.sqrt(np.mean(np.abs(patches) ** 2))
    return Ensemble(patches, np.stack([_ring_power(part) for part in (image.imag, image.real)]))


def _ring_power(image: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " rings"]:
    power = scipy.fft.dctn(image, norm="ortho").ravel()[1:] ** 2
    radii = np.hypot(*np.ix_(*(np.arange(n) / (2 * n) for n in image.shape))).ravel()[1:]
    ring = np.abs(np.log(radii / RINGS[0]) / np.log(RINGS[1] / RINGS[0])).round().astype(int).clip(0, len(RINGS) - 1)
    totals, counts = (np.bincount(ring, values, len(RINGS)) for values in (power, None))
    return np.interp(RINGS, RINGS[counts > 0], totals[counts > 0] / counts[counts > 0]) + 1e-12
