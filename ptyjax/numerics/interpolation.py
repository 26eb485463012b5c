"""Frames between their pixels. Zero frequency is first, and places are counted from it, in pixels."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arrays import Values, namespace

# Lanczos' kernel reaches this far. A far field's speckle is nearly as fine as its pixels, which a shorter one blurs.
_REACH = 3
# Up to this side, a matrix for each line is faster than gathering the pixels.
_MOST_FOR_MATRICES = 128


def _taps(places: Float[Values, "*shape"], side: int) -> tuple[Values, Float[Values, "*shape taps"]]:
    """The indices of the pixels around each place, and their weights. Beyond the rim, its pixels go on."""
    xp = namespace(places)
    nearby = xp.floor(places)[..., None] + np.arange(1 - _REACH, _REACH + 1, dtype=places.dtype)
    distances = places[..., None] - nearby
    weights = xp.sinc(distances) * xp.sinc(distances / _REACH)
    indices = xp.clip(nearby, -(side // 2), (side - 1) // 2).astype(np.int32) % side
    return indices, weights / weights.sum(axis=-1, keepdims=True)


def _matrix(places: Float[np.ndarray, " side"]) -> Float[np.ndarray, "side side"]:
    """From a line of pixels to its values at these places."""
    side = len(places)
    indices, weights = _taps(places, side)
    return np.sum(weights[..., None] * (indices[..., None] == np.arange(side)), axis=1)


def enlarged(
    frames: Float[Values, "frames rows columns"],
    ratios: Float[np.ndarray, " sizes"],
    shares: Float[np.ndarray, " sizes"],
) -> Float[Values, "frames rows columns"]:
    """The sum of copies that are enlarged about zero frequency. Each is two products along the last axis."""
    if np.allclose(ratios, 1):
        return frames

    def turned_copy(ratio: float, share: float) -> Values:
        down, across = (_matrix(np.fft.fftfreq(side, 1 / side) / ratio).T / ratio for side in frames.shape[1:])
        return (frames @ across.astype(frames.dtype)).swapaxes(1, 2) @ (share * down).astype(frames.dtype)

    return functools.reduce(operator.add, map(turned_copy, ratios, shares)).swapaxes(1, 2)


def interpolated(
    frames: Float[Values, "rows columns frames"], places: Float[Values, "rows columns"], axis: int
) -> Float[Array, "rows columns frames"]:
    """Each pixel's value at another place along one axis. With the frames last, XLA moves whole vectors."""
    side = frames.shape[axis]
    if namespace(frames, places) is np:
        indices, weights = _taps(places, side)
        lines = np.indices(places.shape)[1 - axis]
        along = frames.swapaxes(0, axis)
        return functools.reduce(
            operator.add, (weights[..., n, None] * along[indices[..., n], lines] for n in range(2 * _REACH))
        )  # type: ignore[return-value]
    indices, weights = jax.lax.optimization_barrier(_taps(places, side))
    if side <= _MOST_FOR_MATRICES:
        pixels = np.arange(side, dtype=np.int32)
        matrices = sum(jnp.where(indices[..., n, None] == pixels, weights[..., n, None], 0) for n in range(2 * _REACH))
        return jnp.einsum(("rck,kcf->rcf", "rck,rkf->rcf")[axis], matrices, frames, precision="highest")
    rows, columns = np.indices(places.shape, np.int32)[..., None]
    around = jnp.asarray(frames).at[(indices, columns) if axis == 0 else (rows, indices)].get(mode="promise_in_bounds")
    return jnp.sum(weights[..., None] * around, axis=2)
