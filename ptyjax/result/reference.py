"""A phase with a zero: that of empty space."""

import dataclasses
import os
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from ..errors import InputError
from ..numerics.arrays import is_concrete, on_device
from ..numerics.ramps import wave_vector
from ..numerics.unwrap import unwrapped
from .result import Result, lit_in_words, slices_of

# The object is smoothed over the first of these widths, in pixels, and its flatness judged over the second.
_SMOOTHING = 1.0
_NEIGHBOURHOOD = 5
# A pixel is flat if it is no rougher than this many times the flattest twentieth.
_FLAT = 2.5
# Empty space has this share of the lit pixels, and no fewer than so many.
_LEAST_SHARE = 0.02
_FEWEST_PIXELS = 30
# It varies by less than this share of what the specimen differs from it.
_QUIET = 0.12
# The specimen lies on one side of it, in its phase and in its amplitude, but for this share of its pixels.
_OTHER_SIDE = 0.1
_CANDIDATES = 6
_ROUNDS = 3

NO_EMPTY_SPACE = "no empty space was found, so the phase has no zero"
"""For a result's choices."""
_REFERENCED = "referenced to empty space"


def referenced(result: Result, empty: Any = "auto") -> Result:
    """The result whose phase is 0, with no ramp, and whose amplitude is 1, where there is no specimen.

    The probe takes up the difference, so the model's frames stay as they are.

    Args:
        empty: A mask with the object's shape; a slice of its rows and one of its columns; or "auto", which looks for
            empty space. If that finds none, only the result's `choices` change, to say so.
    """
    if not is_concrete(result):
        raise InputError("'empty' needs the object's values, so use it outside jax.jit, vmap and grad")
    host = jax.device_get(result)
    x = np.asarray(host.object)
    lit = np.ones(x.shape, bool) if host.lit is None else np.asarray(host.lit)
    where = find_empty(x, lit) if isinstance(empty, str) and empty == "auto" else _as_mask(empty, lit)
    choices = tuple(words for words in result.choices if not words.startswith((NO_EMPTY_SPACE, _REFERENCED)))
    if where is None:
        return dataclasses.replace(
            result, choices=(*choices, NO_EMPTY_SPACE) if result.empty is None else result.choices
        )

    level = empty_wave(x, where)
    changes: dict[str, Any] = {"object": (x / level).astype(x.dtype), "empty": where}
    if host.slices is not None:
        slices = np.array(slices_of(host))
        own = np.array([one[where].mean() for one in slices[1:]]).reshape(-1, *[1] * x.ndim)
        slices[1:] /= own
        slices[0] *= own.prod() / level
        changes["slices"] = slices
    if host.illumination is None:
        window = np.ix_(*(np.arange(n) % side for n, side in zip(host.probe.shape[1:], x.shape, strict=True)))
        changes["probe"] = (host.probe * level[window]).astype(x.dtype)
    said = f"{_REFERENCED} of {where.sum()} pixels"
    return dataclasses.replace(result, **on_device(changes), choices=(*choices, said))


def empty_wave(x: Complex[np.ndarray, "*shape"], where: Bool[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    """The plane wave that best matches x on these pixels."""
    pixels = np.moveaxis(np.indices(x.shape), 0, -1) - np.argwhere(where).mean(axis=0)
    phase = pixels @ wave_vector(np.where(where, x, 0).astype(complex))
    basis = np.concatenate([pixels, np.ones((*x.shape, 1))], axis=-1)
    phase = phase + np.angle(np.sum((x * np.exp(-1j * phase))[where]))
    for _ in range(_ROUNDS):
        left = x[where] * np.exp(-1j * phase[where])
        phase = phase + basis @ np.linalg.lstsq(basis[where], left.imag / abs(left).mean())[0]
    return abs(x[where]).mean() * np.exp(1j * phase)


def _as_mask(empty: Any, lit: Bool[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"]:
    if isinstance(empty, tuple | list) and all(isinstance(part, slice) for part in empty) and len(empty) == lit.ndim:
        where = np.zeros(lit.shape, bool)
        where[*empty] = True
    elif isinstance(empty, str | os.PathLike | slice) or np.asarray(empty).dtype.kind not in "buif":
        raise InputError(f"'empty' must be \"auto\", a mask, or a slice for each of {lit.ndim} axes, not {empty!r}")
    elif (where := np.asarray(empty) != 0).shape != lit.shape:
        raise InputError(f"'empty' has shape {where.shape}, but the object has {lit.shape}")
    if not (where & lit).any():
        raise InputError(f"'empty' holds no lit pixel of the object: {lit_in_words(lit)}")
    return where & lit


def find_empty(x: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]) -> Bool[np.ndarray, "*shape"] | None:
    """Empty space is flat, no darker than the specimen, and has all of the specimen's phase on one side of its own."""
    fewest = max(_LEAST_SHARE * lit.sum(), _FEWEST_PIXELS ** (x.ndim / 2))
    x = np.where(lit, x / empty_wave(x, lit), 0)
    smooth = _within(lit, scipy.ndimage.gaussian_filter, x, _SMOOTHING)
    roughness = _roughness(smooth, lit)
    inside = scipy.ndimage.binary_erosion(lit, border_value=1)
    if inside.sum() < 2 * fewest:
        return None
    is_flat = inside & (roughness < _FLAT * np.quantile(roughness[inside], 0.05) + 1e-6)
    labels = scipy.ndimage.label(scipy.ndimage.binary_opening(is_flat))[0]
    sizes = np.bincount(labels.ravel())[1:]
    found = []
    for label in 1 + np.argsort(-sizes)[: min(np.sum(sizes > fewest / 2), _CANDIDATES)]:
        where = _grown(labels == label, smooth, is_flat)
        if where.sum() >= fewest and _stands_apart(where, smooth, inside):
            found.append(where)
    return max(found, key=lambda where: abs(smooth[where]).mean(), default=None)


def _within(lit: Bool[np.ndarray, "*shape"], mean: Any, values: np.ndarray, width: float) -> np.ndarray:
    """A local mean over the lit pixels alone."""
    return mean(lit * values, width) / (mean(lit.astype(float), width) + 1e-9)


def _roughness(x: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """How much the slopes of the logarithm vary nearby. A ramp adds nothing to that."""
    variance = np.zeros(x.shape)
    for axis in range(x.ndim):
        both = lit & np.roll(lit, -1, axis)
        slopes = both * np.log((np.roll(x, -1, axis) + 1e-9) / (x + 1e-9))
        squares, mean = (
            _within(both, scipy.ndimage.uniform_filter, v, _NEIGHBOURHOOD) for v in (abs(slopes) ** 2, slopes)
        )
        variance += squares - abs(mean) ** 2
    return np.sqrt(variance.clip(0))


def _grown(
    seed: Bool[np.ndarray, "*shape"], x: Complex[np.ndarray, "*shape"], is_flat: Bool[np.ndarray, "*shape"]
) -> Bool[np.ndarray, "*shape"]:
    """All flat pixels that lie on the seed's plane wave. Far from the seed, its slope is less sure."""
    where = seed
    for _ in range(_ROUNDS):
        misses = abs(x / empty_wave(x, where) - 1)
        offsets = np.moveaxis(np.indices(x.shape), 0, -1) - np.argwhere(where).mean(axis=0)
        leverage = np.sqrt(np.sum(offsets**2 / (offsets[where].var(axis=0) + 1), axis=-1))
        grown = scipy.ndimage.binary_opening(is_flat & (misses < np.median(misses[where]) * (3 + leverage)))
        where = grown if grown.any() else where
    return where


def _stands_apart(
    where: Bool[np.ndarray, "*shape"], x: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]
) -> bool:
    relative = x / empty_wave(x, where)
    phase = unwrapped(relative, lit)
    logarithm = np.log(abs(relative) + 1e-9) + 1j * (phase - np.median(phase[where]))
    noise = np.sqrt(np.mean(abs(logarithm[where]) ** 2))
    contrast = np.quantile(abs(logarithm[lit]), 0.99)
    matter = logarithm[lit & (abs(logarithm) > max(4 * noise, _QUIET * contrast))]
    if not len(matter) or noise > _QUIET * contrast:
        return False
    other_side = min(np.mean(matter.imag > 3 * noise), np.mean(matter.imag < -3 * noise))
    return bool(other_side < _OTHER_SIDE and np.mean(matter.real > max(4 * noise, 0.05)) < _OTHER_SIDE)
