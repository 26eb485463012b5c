"""How well an estimate fits the frames, and how noisy they are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..feeding.batches import Batch, Frames, Sum
from ..numerics.control import jit_hastily, when
from ..numerics.elementary import divide, sqrt
from ..numerics.variance import fit_variance, pool
from .estimate import Estimate, Geometry, extended, in_use, predict, seen_by
from .likelihood import Likelihood, random_bits

# Chance gives z-scores a mean square of 1, or less after a fit. One above this is a sign of something real.
CHANCE = 4.0
# The noise is estimated from about this many pixels, which gives it to a fraction of a per cent.
_NOISE_PIXELS = 2**19
# Data have mean 1, and no pixel is expected above this. Pooling needs strengths of at most 1.
_BRIGHTEST = 1e6
# Darker pixels are pooled as one, since a pixel that seldom sees a photon says little about its own variance.
_DARK = 0.3
_DIM = 0.05
# The estimate of the noise may be this many times too low.
_LEEWAY = 1.1
# The third difference, with unit norm. It passes little but the longest lags.
_DIFFERENCE = np.array([1, -3, 3, -1]) / 20**0.5


class Statistics(NamedTuple):
    """The noise's variance is read_variance + gain·(expected counts)."""

    misfit: Float[Array, ""]
    residual: Float[Array, ""]
    read_variance: Float[Array, ""]
    gain: Float[Array, ""]
    noise_ratio: Float[Array, ""]
    pixel_scores: Float[Array, "*detector"]
    """The z-scores by which detector pixels ask for more light."""
    frame_scores: Float[Array, " frames"]
    """And those by which whole frames do."""
    used: Float[Array, " frames"]
    """0 for a frame without a good pixel, and otherwise 1."""
    unexplained: Float[Array, ""]
    """Of what differs from frame to frame, noise aside, the share that the estimate misses."""
    evidence: Float[Array, ""]
    """What it explains of that, in units of one measurement's noise."""
    by_frame: Float[Array, " frames"]
    """The residual of each frame."""
    by_pixel: Float[Array, "*detector"]
    """The RMS of √model − √counts in each detector pixel."""
    frame_misfits: Float[Array, " frames"]
    """The sum of their squares over each frame."""
    lacking: Float[Array, ""]
    """Of the light in the dim pixels, the share that the model lacks beyond chance."""


def statistics(estimate: Estimate, geometry: Geometry, likelihood: Likelihood, frames: Frames) -> Statistics:
    """Take one pass over the frames.

    A wrong object or probe leaves a residual that is smooth from pixel to pixel, because the probe hardly overlaps
    itself at the longest lags. So the noise comes from the residual's differences, and holds for a poor fit too.
    """
    return _summarise(frames.sum(_SUMS, (extended(estimate, geometry), geometry, likelihood)))


class _Sums(NamedTuple):
    norms: Float[Array, " 4"]
    whole: Float[Array, "bins 3"]
    differences: Float[Array, "bins 3"]
    by_pixel: Float[Array, "8 *detector"]
    by_frame: Float[Array, "5 frames"]


def _zero(context: tuple[Estimate, Geometry, Likelihood]) -> _Sums:
    used, detector = context[1].used, context[1].detector
    empty = pool(used[:1], used[:1], 0.0)
    norms, by_pixel, by_frame = (jnp.zeros(shape, used.dtype) for shape in (4, (8, *detector), (5, len(used))))
    return _Sums(norms, empty, empty, by_pixel, by_frame)


def _add(context: tuple[Estimate, Geometry, Likelihood], total: _Sums, batch: Batch) -> _Sums:
    estimate, geometry, likelihood = context
    batch = in_use(batch, geometry)
    model = predict(seen_by(estimate, geometry, batch.index), geometry, batch.index)
    weight = jnp.where(batch.counts >= likelihood.saturation, 0, batch.weight)
    error = model - batch.counts
    terms = (error**2, batch.counts**2, (sqrt(batch.counts) - sqrt(model)) ** 2, jnp.maximum(batch.counts, 0))
    norms = jnp.stack([jnp.sum(weight * term) for term in terms])
    # Without the offset, the roots of read noise would all be positive, and pass for light.
    excess = weight * (sqrt(batch.counts + likelihood.offset) - sqrt(model + likelihood.offset))
    # A frame that is merely brighter says nothing of the object.
    axes = tuple(range(1, model.ndim))
    even = batch.counts / (jnp.mean(batch.weight * model, axes, keepdims=True) + _DARK) * (1 + _DARK)
    summed = (excess, excess**2, *(weight * term for term in (1, even, even**2, error**2, terms[2], error)))
    by_pixel = jnp.stack([term.sum(axis=0) for term in summed])
    by_frame = jnp.stack([jnp.sum(weight * term, axes) for term in (error, error**2, 1, *terms[2:])])

    # The frames that show the noise are the same however they are batched.
    stride = max(1, len(geometry.used) * model[0].size // _NOISE_PIXELS)
    chosen = (random_bits(batch.index, (), jnp.uint32(0)) >> 8) % stride == 0

    def add_noise(n: Array, pools: tuple[Array, Array]) -> tuple[Array, Array]:
        return when(chosen[n], lambda p: jax.tree.map(jnp.add, p, _pools(model[n], error[n], weight[n])), pools)

    whole, differences = jax.lax.fori_loop(0, len(model), add_noise, (total.whole, total.differences))
    return _Sums(
        total.norms + norms,
        whole,
        differences,
        total.by_pixel + by_pixel,
        total.by_frame.at[:, batch.index].add(by_frame),
    )


_SUMS = Sum(_zero, _add)


def _pools(model: Array, error: Array, weight: Array) -> tuple[Float[Array, "bins 3"], Float[Array, "bins 3"]]:
    """One frame's squared errors, and its squared differences, by the expected counts."""
    level = model / _BRIGHTEST
    whole = pool(level, error**2, weight, _DARK / _BRIGHTEST)
    level, error = weight * level, weight * error
    for axis, side in enumerate(model.shape):
        if side >= len(_DIFFERENCE):
            error = _along(axis, _DIFFERENCE, error)
            level, weight = _along(axis, _DIFFERENCE**2, level), _along(axis, _DIFFERENCE**2, weight)
    return whole, pool(divide(level, weight), divide(error**2, weight), weight, _DARK / _BRIGHTEST)


def _along(axis: int, taps: np.ndarray, values: Array) -> Array:
    return jnp.stack([tap * jnp.roll(values, step, axis) for step, tap in enumerate(taps.tolist())]).sum(axis=0)


@jit_hastily
def _summarise(sums: _Sums) -> Statistics:
    read_variance, slope = fit_variance(sums.differences)
    counts, levels, powers = sums.whole.T
    # Bright pixels are weighted down as Poisson noise would have it, and the darkest are not weighted up.
    weights = divide(1, divide(levels, counts) + levels.sum() / counts.sum())
    ratio = divide(jnp.sum(weights * powers), jnp.sum(weights * (read_variance * counts + slope * levels)))
    misfit, residual = sqrt(divide(sums.norms[::2], sums.norms[1::2]))
    by_pixel, by_frame = (divide(total, sqrt(squares)) for total, squares in (sums.by_pixel[:2], sums.by_frame[:2]))
    used = jnp.minimum(sums.by_frame[2], 1)
    noise = (read_variance, slope / _BRIGHTEST)
    maps = sqrt(divide(*sums.by_frame[3:])), sqrt(divide(sums.by_pixel[6], sums.by_pixel[2]))
    count, light, surplus = sums.by_pixel[2], sums.by_pixel[3], sums.by_pixel[7]
    dim = light < _DIM * count
    light, variance = jnp.sum(dim * light), jnp.sum(dim * (read_variance * count + noise[1] * light))
    lacking = divide(-jnp.sum(dim * surplus) - CHANCE * sqrt(variance), light)
    scores = (by_pixel, by_frame, used, *_explained(sums, *noise))
    return Statistics(misfit, residual, *noise, sqrt(ratio), *scores, *maps, sums.by_frame[3], lacking)


def _explained(sums: _Sums, read_variance: Array, gain: Array) -> tuple[Float[Array, ""], Float[Array, ""]]:
    count, total, squares, errors = sums.by_pixel[2:6]
    mean = jnp.maximum(divide(total, count), 0)
    terms = (squares - total * divide(total, count), errors, count * (read_variance + gain * mean))
    varying, missed, noise = (jnp.sum(term / (mean + _DARK)) for term in terms)
    excess, explained = jnp.maximum(missed - _LEEWAY * noise, 0), jnp.maximum(varying - missed, 0)
    return divide(excess, excess + explained), explained * count.sum() / (noise + 1e-12 * varying + 1e-30)
