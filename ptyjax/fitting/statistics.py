"""How well an estimate fits the frames, and how noisy they are."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.elementary import divide, sqrt
from ..numerics.variance import fit_variance, pool
from .estimate import Geometry, Unknowns, extended, local_unknowns, predict
from .frames import Batch, Frames

# The noise is estimated from about this many pixels, which gives it to a fraction of a per cent.
_NOISE_PIXELS = 2**19
# Data have mean 1, and no pixel is expected above this. Pooling needs strengths of at most 1.
_BRIGHTEST = 1e6
# Darker pixels are pooled as one, since a pixel that seldom sees a photon says little about its own variance.
_DARK = 0.3
# The third difference, with unit norm. It passes little but the longest lags.
_DIFFERENCE = np.array([1, -3, 3, -1]) / 20**0.5


class Statistics(NamedTuple):
    """The noise's variance is read_variance + gain·(expected counts)."""

    misfit: Float[Array, ""]
    residual: Float[Array, ""]
    read_variance: Float[Array, ""]
    gain: Float[Array, ""]
    noise_ratio: Float[Array, ""]
    background_evidence: Float[Array, ""]
    """The mean squared z-score by which detector pixels ask for more light. Chance gives less than 1."""
    scale_evidence: Float[Array, ""]
    """The variance of the z-scores by which whole frames do."""


def statistics(unknowns: Unknowns, geometry: Geometry, frames: Frames, saturation: Float[Array, ""]) -> Statistics:
    """Take one pass over the frames.

    A wrong object or probe leaves a residual that is smooth from pixel to pixel, because the probe hardly overlaps
    itself at the longest lags. So the noise comes from the residual's differences, and holds for a poor fit too.
    """
    sampled = max(1, _NOISE_PIXELS // (frames.batches * unknowns.background.size))
    unknowns, zero = _begin(unknowns, geometry)
    return _summarise(frames.sum(_add, (unknowns, geometry, saturation, sampled), zero))


class _Sums(NamedTuple):
    norms: Float[Array, " 4"]
    whole: Float[Array, "bins 3"]
    differences: Float[Array, "bins 3"]
    by_pixel: Float[Array, "2 *detector"]
    by_frame: Float[Array, "2 frames"]


@eqx.filter_jit
def _begin(unknowns: Unknowns, geometry: Geometry) -> tuple[Unknowns, _Sums]:
    empty = pool(unknowns.frame_scale[:1], unknowns.frame_scale[:1], 0.0)
    scores = (jnp.zeros((2, *like.shape), like.dtype) for like in (unknowns.background, unknowns.frame_scale))
    return extended(unknowns, geometry), _Sums(jnp.zeros(4, empty.dtype), empty, empty, *scores)


def _add(context: Any, total: _Sums, batch: Batch) -> _Sums:
    unknowns, geometry, saturation, sampled = context
    model = predict(local_unknowns(unknowns, geometry, batch.index), geometry)
    weight = jnp.where(batch.counts >= saturation, 0, batch.weight)
    error, excess = model - batch.counts, weight * (sqrt(batch.counts) - sqrt(model))
    terms = (error**2, batch.counts**2, excess**2, jnp.maximum(batch.counts, 0))
    norms = jnp.stack([jnp.sum(weight * term) for term in terms])
    by_pixel = jnp.stack([excess.sum(axis=0), jnp.sum(excess**2, axis=0)])
    by_frame = jnp.stack([jnp.sum((weight * error) ** n, range(1, model.ndim)) for n in (1, 2)])

    level, error, weight = model[:sampled] / _BRIGHTEST, error[:sampled], weight[:sampled]
    whole = pool(level, error**2, weight, _DARK / _BRIGHTEST)
    level, error = weight * level, weight * error
    for axis in range(1, model.ndim):
        if model.shape[axis] >= len(_DIFFERENCE):
            error = _along(axis, _DIFFERENCE, error)
            level, weight = _along(axis, _DIFFERENCE**2, level), _along(axis, _DIFFERENCE**2, weight)
    return _Sums(
        total.norms + norms,
        total.whole + whole,
        total.differences + pool(divide(level, weight), divide(error**2, weight), weight, _DARK / _BRIGHTEST),
        total.by_pixel + by_pixel,
        total.by_frame.at[:, batch.index].add(by_frame),
    )


def _along(axis: int, taps: np.ndarray, values: Array) -> Array:
    return jnp.stack([tap * jnp.roll(values, step, axis) for step, tap in enumerate(taps.tolist())]).sum(axis=0)


@eqx.filter_jit
def _summarise(sums: _Sums) -> Statistics:
    read_variance, slope = fit_variance(sums.differences)
    counts, levels, powers = sums.whole.T
    # Bright pixels are weighted down as Poisson noise would have it, and the darkest are not weighted up.
    weights = divide(1, divide(levels, counts) + levels.sum() / counts.sum())
    ratio = divide(jnp.sum(weights * powers), jnp.sum(weights * (read_variance * counts + slope * levels)))
    misfit, residual = sqrt(divide(sums.norms[::2], sums.norms[1::2]))
    by_pixel, by_frame = (divide(total, sqrt(squares)) for total, squares in (sums.by_pixel, sums.by_frame))
    evidence = jnp.mean(jnp.maximum(by_pixel, 0) ** 2), jnp.var(by_frame)
    return Statistics(misfit, residual, read_variance, slope / _BRIGHTEST, sqrt(ratio), *evidence)
