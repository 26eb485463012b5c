"""The scales of the smooth fields, by frequency. They come from the gradients that `precondition` has taken."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.elementary import abs2, divide, sqrt, squared_frequency
from ..numerics.pairs import Pair
from .coverage import probe_width
from .fit import Estimate, Fit
from .preconditioner import Rates, on_probe, prior_curvature, typical
from .variables import Scales, Variables, field_grid, ones, pulled

# No field counts as softer than this share of a pixel's curvature: the object's, and the probe's.
_SOFTEST, _SOFTEST_PROBE = 1e-4, 1e-2
# The fields are held back by this many times more light than the pixels.
_DIM_FIELDS = 4.0
# Fields overlap the pixels' own variables, and each other.
_FIELD_SHARE = 0.5


def with_fields(fit: Fit, dose: Float[Array, "*shape"], rates: Rates, scales: Scales, gradients: Estimate) -> Scales:
    """From the arguments and the results of `precondition`."""
    every, one = ones(fit, fields=True), jnp.ones((), dose.dtype)
    plain = Scales(every._replace(own=jax.tree.map(jnp.zeros_like, every.own)), one, one)

    def add(squares: Any, gradient: Estimate) -> tuple[Any, None]:
        return jax.tree.map(lambda total, g: total + g**2, squares, pulled(fit, plain, gradient)[1:]), None

    data = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, every[1:]), gradients)[0]
    squares = [_object_fields(fit, dose, data[0], prior_curvature(fit, plain).object_fields, rates), None]
    if data[1] is not None:
        squares[1] = _probe_fields(fit, on_probe(fit, dose), _mean(data[1]), rates)
    spacing, grid = field_grid(fit)
    on_grid = dose[(slice(None, None, spacing),) * dose.ndim]
    on_grid = jnp.pad(on_grid, [(0, n - m) for n, m in zip(grid, on_grid.shape, strict=True)])
    envelope = sqrt(divide(typical(dose), on_grid + _DIM_FIELDS * rates.dim * dose.max()))
    envelope = jnp.ones_like(envelope) if fit.geometry.reciprocal else envelope
    fields = jax.tree.map(lambda square: Pair(*[sqrt(square)] * 2), squares)
    return Scales(Variables(scales.each.own, *fields), envelope, scales.pixel)


def _object_fields(fit: Fit, dose: Array, data: Any, prior: Any, rates: Rates) -> Float[Array, "3 *half"]:
    (x, probe, _), (spacing, grid) = fit.estimate, field_grid(fit)
    exposure = len(x) ** 2 * dose * abs2(x.prod(axis=0))
    if fit.geometry.reciprocal:
        exposure = exposure.sum() * divide(power := abs2(jnp.fft.fftn(x.prod(axis=0))), power.sum())
    hard = 2 * spacing ** len(grid) * typical(exposure)
    # A field's curvature is spread over its grid, of which the light falls on a part.
    share = divide(math.prod(grid) / 2, exposure.sum())
    soft = 1 / jnp.maximum(share * _by_frequency(grid, _mean(data), _mean(prior)), _SOFTEST)
    squared = _half_frequencies(grid, dose.dtype)
    highest = jnp.minimum(rates.cutoff * spacing, 0.3 if spacing > 1 else jnp.inf)
    coarse = jnp.exp(-4 * squared * (probe_width(probe) / spacing) ** 2)
    window = jnp.exp(-squared / highest**2) * jnp.stack([jnp.ones_like(coarse), 1 - coarse, coarse])
    # Where the pixels move too, the fields add only what those lack.
    return _FIELD_SHARE * window * jnp.maximum(soft - (rates.object > 0), 0) * divide(1, hard)


def _probe_fields(fit: Fit, pixel: Array, curvature: Array, rates: Rates) -> Float[Array, "2 *half"]:
    probe, axes = fit.estimate.probe, tuple(range(1, fit.estimate.probe.ndim))
    exposures = pixel * abs2(jnp.stack([probe, jnp.fft.fftn(probe, axes=axes, norm="ortho")])).sum(axis=1)
    hard, mean = 2 * jax.vmap(typical)(exposures), 2 * exposures.mean(axes, keepdims=True)
    soft = 1 / jnp.maximum(divide(_by_frequency(probe.shape[1:], curvature), mean), _SOFTEST_PROBE)
    window = jnp.exp(-4 * _half_frequencies(probe.shape[1:], hard.dtype) / rates.cutoff**2)
    return _FIELD_SHARE * window * jnp.maximum(soft - 1, 0) * divide(1, hard.reshape(mean.shape))


def _mean(pair: Pair) -> Array:
    return (pair.re + pair.im) / 2


def _half_frequencies(shape: tuple[int, ...], dtype: Any) -> Float[Array, "*half"]:
    return squared_frequency(shape, dtype)[..., : shape[-1] // 2 + 1]


def _by_frequency(shape: tuple[int, ...], *curvatures: Float[Array, "fields *half"]) -> Float[Array, "fields *half"]:
    """The sum of their means over half octaves of frequency. It never falls as the frequency rises."""
    squared = _half_frequencies(shape, curvatures[0].dtype) * max(shape) ** 2
    shell = jnp.log2(jnp.maximum(squared, 1) * 1.001).astype(int)
    members = jax.nn.one_hot(shell.ravel(), math.ceil(math.log2(len(shape) * max(shape) ** 2)) + 1, dtype=squared.dtype)
    sums = jnp.matmul(jnp.stack(curvatures).reshape(len(curvatures), -1, shell.size), members, precision="highest")
    return jax.lax.cummax(divide(jnp.maximum(sums, 0).sum(axis=0), members.sum(axis=0)), axis=1)[:, shell]
