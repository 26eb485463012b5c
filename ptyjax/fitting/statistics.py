"""How well an estimate fits the frames, and how noisy they are."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.elementary import divide, sqrt
from ..numerics.variance import fit_variance, pool
from .estimate import Geometry, Unknowns, extended, local_unknowns, predict
from .frames import Batch, Frames

# The noise is estimated from about this many pixels, which gives it to a fraction of a per cent.
_NOISE_PIXELS = 2**19
# Data have mean 1, and no pixel is expected above this. Pooling needs strengths of at most 1.
_BRIGHTEST = 1e6


class Statistics(NamedTuple):
    """The noise's variance is read_variance + gain·(expected counts)."""

    misfit: Float[Array, ""]
    residual: Float[Array, ""]
    read_variance: Float[Array, ""]
    gain: Float[Array, ""]
    noise_ratio: Float[Array, ""]


def statistics(unknowns: Unknowns, geometry: Geometry, frames: Frames) -> Statistics:
    """Take one pass over the frames.

    A wrong object or probe leaves a residual that is smooth from pixel to pixel, because the probe hardly overlaps
    itself at the longest lags. So the noise comes from the residual's differences, and holds for a poor fit too.
    """
    sampled = max(1, _NOISE_PIXELS * frames.counts.shape[1] // frames.counts.size)
    unknowns, zero = _begin(unknowns, geometry)
    return _summarise(*frames.sum(_add, (unknowns, geometry, sampled), zero))


@eqx.filter_jit
def _begin(unknowns: Unknowns, geometry: Geometry) -> tuple[Unknowns, tuple[Array, Array, Array]]:
    empty = pool(unknowns.frame_scale[:1], unknowns.frame_scale[:1], 0.0)
    return extended(unknowns, geometry), (jnp.zeros(4, empty.dtype), empty, empty)


def _add(context: Any, total: tuple[Array, Array, Array], batch: Batch) -> tuple[Array, Array, Array]:
    unknowns, geometry, sampled = context
    model = predict(local_unknowns(unknowns, geometry, batch.index), geometry)
    error = model - batch.counts
    terms = (error**2, batch.counts**2, (jnp.sqrt(model) - sqrt(batch.counts)) ** 2, jnp.maximum(batch.counts, 0))
    sums = jnp.stack([jnp.sum(batch.weight * term) for term in terms])

    level, error, weight = model[:sampled] / _BRIGHTEST, error[:sampled], batch.weight[:sampled]
    whole = pool(level, error**2, weight)
    for axis in range(1, model.ndim):
        if model.shape[axis] > 1:
            error = (error - jnp.roll(error, 1, axis)) * 0.5**0.5
            level, weight = (level + jnp.roll(level, 1, axis)) / 2, weight * jnp.roll(weight, 1, axis)
    return total[0] + sums, total[1] + whole, total[2] + pool(level, error**2, weight)


@eqx.filter_jit
def _summarise(sums: Array, whole: Array, differences: Array) -> Statistics:
    read_variance, slope = fit_variance(differences)
    counts, levels, powers = whole.T
    # Bright pixels are weighted down as Poisson noise would have it, and the darkest are not weighted up.
    weights = divide(1, divide(levels, counts) + levels.sum() / counts.sum())
    ratio = divide(jnp.sum(weights * powers), jnp.sum(weights * (read_variance * counts + slope * levels)))
    misfit, residual = sqrt(divide(sums[::2], sums[1::2]))
    return Statistics(misfit, residual, read_variance, slope / _BRIGHTEST, sqrt(ratio))
