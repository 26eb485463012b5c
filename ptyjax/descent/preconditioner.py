"""The scale of each variable, from the curvature that the model itself shows.

Let random signs z stand in for the residual. The gradient is then 2 Jᵀz, whose mean square is twice the diagonal of the
Gauss–Newton matrix 2 JᵀJ. So a few gradients give the curvature of any effect, for any probe and propagator, and no
effect has to derive its own.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..feeding.block import Block
from ..model.effect import Effect, map_fields
from ..model.likelihood import Comparison, random_signs
from ..numerics.elementary import abs2, divide, sqrt, squared_frequency
from ..numerics.pairs import Pair
from .coverage import probe_width
from .fit import Estimate, Fit, has, penalty, places_of, unknowns, with_unknowns
from .misfit import batch_total
from .variables import Scales, Variables, field_grid, ones, pulled, tangent

# No field counts as softer than this share of a pixel's curvature: the object's, and the probe's.
_SOFTEST, _SOFTEST_PROBE = 1e-4, 1e-2
# A faint mode steps further than a bright one, as if it had at least this share of the greatest curvature.
_FAINT_MODE = 0.5
# The fields are held back by this many times more light than the pixels.
_DIM_FIELDS = 4.0
# Fields overlap the pixels' own variables, and each other.
_FIELD_SHARE = 0.5


class Rates(NamedTuple):
    """The share of a Newton step that each kind of variable takes. 0 holds it."""

    object: Any = 1.0
    probe: Any = 1.0
    shared: Any = 1.0
    """For the fields of effects that all frames share."""
    per_frame: Any = 1.0
    cutoff: Any = np.inf
    """The fields' highest frequency, in cycles a pixel."""
    dim: Any = 0.005
    """Pixels with less than this share of the greatest dose move as if they had it, since they hold mostly noise."""
    fraction: Any = 1.0
    """The share of the frames that makes a step."""


NEAR_MINIMUM = Rates(dim=1e-6)
"""For a fit that is to converge at its dim rim too, which a prior holds."""


def precondition(fit: Fit, dose: Float[Array, "*shape"], sample: Block, rates: Rates, fields: bool) -> Scales:
    """For a fit that has settled, and its dose. It costs the gradient of the sample."""
    plain = Scales(ones(fit, fields), jnp.ones((), dose.dtype), jnp.ones((), dose.dtype))
    data, prior = _data_curvature(fit, sample, plain), _prior_curvature(fit, plain)
    x, fraction, brightness = fit.estimate.object, rates.fraction, places_of(fit)[1].sum(axis=1)
    peak = abs2(fit.estimate.probe).sum(axis=0).max() * brightness.max(where=fit.geometry.light > 0, initial=0)

    def met(dose: Array) -> Array:
        """In a step, a pixel meets its share of the dose on average, but all of one frame's whenever it meets any."""
        return fraction * dose + (1 - fraction) * jnp.minimum(peak, dose)

    def for_effect(curvatures: Effect, free: Array) -> Effect:
        def square(name: str, curvature: Array) -> Array:
            if name in curvatures.per_frame:  # One sample of a frame says little, so all are taken as alike.
                light = jnp.expand_dims(fit.geometry.light, tuple(range(1, curvature.ndim)))
                return rates.per_frame * divide(light.sum(), light * curvature.sum(axis=0))
            pixels = jnp.sign(fit.geometry.light).sum() * math.prod(fit.geometry.path.detector)
            least = jnp.maximum(curvature.mean(), curvatures.least_curvature * pixels / curvature.size)
            return rates.shared / fraction * divide(1, jnp.maximum(curvature, least))

        return map_fields(
            lambda name, own: free * square(name, own) * (fields or name not in curvatures.delicate), curvatures
        )

    both = jax.tree.map(lambda a, b: a + jnp.maximum(b, 0), data.own, prior.own)
    stiffness = jnp.maximum(prior.own.object.re.mean(), 0)  # type: ignore[attr-defined]
    pixels = rates.object * divide(1, len(x) * met(dose + rates.dim * dose.max()) + fraction * stiffness)
    own = Estimate(Pair(pixels, pixels), both.probe, tuple(map(for_effect, both.effects, fit.free)))  # type: ignore[arg-type]
    squares, envelope, typical = Variables(own, None, None), None, _typical(dose)
    if fields:
        spacing, grid = field_grid(fit)
        on_grid = dose[(slice(None, None, spacing),) * dose.ndim]
        on_grid = jnp.pad(on_grid, [(0, n - m) for n, m in zip(grid, on_grid.shape, strict=True)])
        envelope = sqrt(divide(typical, on_grid + _DIM_FIELDS * rates.dim * dose.max()))
        found = _object_fields(fit, dose, data.object_fields, prior.object_fields, rates)
        squares = squares._replace(object_fields=Pair(found, found))
    if both.probe is not None:
        powers = abs2(fit.estimate.probe).sum(tuple(range(1, x.ndim)), keepdims=True)
        on_probe = divide(jnp.sum(dose * abs2(x.prod(axis=0))), powers.sum())
        found = rates.probe / fraction * divide(1, on_probe * jnp.maximum(powers / powers.max(), _FAINT_MODE))
        squares = squares._replace(own=own._replace(probe=Pair(found, found)))  # type: ignore[arg-type]
    if data.probe_fields is not None:
        found = _probe_fields(fit, on_probe, _mean(data.probe_fields), rates)
        squares = squares._replace(probe_fields=Pair(found, found))
    return Scales(jax.tree.map(sqrt, squares), envelope, sqrt(divide(1, met(typical))))


def _data_curvature(fit: Fit, sample: Block, plain: Scales) -> Variables:
    test = fit._replace(likelihood=fit.likelihood._replace(comparison=np.int32(Comparison.RANDOM_SIGNS)))

    def add(squares: Variables, step: Array) -> tuple[Variables, Array]:
        sums, gradient = batch_total(test, sample.batch(step), sample.most)
        slopes = pulled(fit, plain, gradient)
        return jax.tree.map(lambda total, g: total + g**2, squares, slopes), jnp.sum(
            fit.geometry.light * (sums[:, 2] > 0)
        )

    squares, light = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, plain.each), jnp.arange(len(sample.rows)))
    return jax.tree.map(lambda total: total * divide(fit.geometry.light.sum() / 2, light.sum()), squares)


def _prior_curvature(fit: Fit, plain: Scales) -> Variables:
    """One sample z·Hz of the diagonal of the penalty's Hessian. It can be far below zero, until it is pooled."""
    if not has(fit, "on_prior"):
        return jax.tree.map(jnp.zeros_like, plain.each)
    leaves, structure = jax.tree.flatten(plain.each)
    signs = jax.tree.unflatten(structure, [v * random_signs(jnp.array([n]), v.shape)[0] for n, v in enumerate(leaves)])
    slope = jax.grad(lambda values: penalty(with_unknowns(fit, values)))
    curved = jax.jvp(slope, (unknowns(fit),), (tangent(fit, plain, signs),))[1]
    return jax.tree.map(jnp.multiply, signs, pulled(fit, plain, curved))


def _object_fields(fit: Fit, dose: Array, data: Any, prior: Any, rates: Rates) -> Float[Array, "3 *half"]:
    (x, probe, _), (spacing, grid) = fit.estimate, field_grid(fit)
    exposure = len(x) ** 2 * dose * abs2(x.prod(axis=0))
    hard = 2 * spacing ** len(grid) * _typical(exposure)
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
    hard, mean = 2 * jax.vmap(_typical)(exposures), 2 * exposures.mean(axes, keepdims=True)
    soft = 1 / jnp.maximum(divide(_by_frequency(probe.shape[1:], curvature), mean), _SOFTEST_PROBE)
    window = jnp.exp(-4 * _half_frequencies(probe.shape[1:], hard.dtype) / rates.cutoff**2)
    return _FIELD_SHARE * window * jnp.maximum(soft - 1, 0) * divide(1, hard.reshape(mean.shape))


def _mean(pair: Pair) -> Array:
    return (pair.re + pair.im) / 2


def _typical(weight: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The value that a typical photon meets."""
    return divide(jnp.sum(weight**2), weight.sum())


def _half_frequencies(shape: tuple[int, ...], dtype: Any) -> Float[Array, "*half"]:
    return squared_frequency(shape, dtype)[..., : shape[-1] // 2 + 1]


def _by_frequency(shape: tuple[int, ...], *curvatures: Float[Array, "fields *half"]) -> Float[Array, "fields *half"]:
    """The sum of their means over half octaves of frequency. It never falls as the frequency rises."""
    squared = _half_frequencies(shape, curvatures[0].dtype) * max(shape) ** 2
    shell = jnp.log2(jnp.maximum(squared, 1) * 1.001).astype(int)
    members = jax.nn.one_hot(shell.ravel(), math.ceil(math.log2(len(shape) * max(shape) ** 2)) + 1, dtype=squared.dtype)
    sums = jnp.matmul(jnp.stack(curvatures).reshape(len(curvatures), -1, shell.size), members, precision="highest")
    return jax.lax.cummax(divide(jnp.maximum(sums, 0).sum(axis=0), members.sum(axis=0)), axis=1)[:, shell]
