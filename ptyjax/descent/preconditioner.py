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
from ..numerics.elementary import abs2, divide, sqrt
from ..numerics.pairs import Pair
from .fit import Estimate, Fit, has, penalty, places_of, unknowns, with_unknowns
from .misfit import batch_total
from .variables import Scales, Variables, ones, pulled, tangent

# A faint mode steps further than a bright one, as if it had at least this share of the greatest curvature.
_FAINT_MODE = 0.5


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
    delicate: Any = 1.0
    """A factor for the fields of effects that are marked so."""


NEAR_MINIMUM = Rates(dim=1e-6)
"""For a fit that is to converge at its dim rim too, which a prior holds."""


def precondition(fit: Fit, dose: Float[Array, "*shape"], rates: Rates, sample: Block) -> tuple[Scales, Estimate]:
    """For a fit that has settled: the scales without fields, and some gradients whose squares sum to the curvature."""
    plain = Scales(ones(fit, fields=False), None, jnp.ones((), dose.dtype))
    gradients, prior = _under_random_signs(fit, sample), prior_curvature(fit, plain).own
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

        delicate = dict.fromkeys(curvatures.delicate, rates.delicate)
        return map_fields(lambda name, own: free * square(name, own) * delicate.get(name, 1), curvatures)

    effects = jax.tree.map(lambda g, b: jnp.sum(g**2, axis=0) + jnp.maximum(b, 0), gradients.effects, prior.effects)
    stiffness = jnp.maximum(prior.object.re.mean(), 0)  # type: ignore[attr-defined]
    pixels = rates.object * divide(1, len(x) * met(dose + rates.dim * dose.max()) + fraction * stiffness)
    powers = abs2(fit.estimate.probe).sum(tuple(range(1, x.ndim)), keepdims=True)
    modes = rates.probe / fraction * divide(1, on_probe(fit, dose) * jnp.maximum(powers / powers.max(), _FAINT_MODE))
    pixels, modes, effects = jax.tree.map(sqrt, (pixels, modes, tuple(map(for_effect, effects, fit.free))))
    own = Estimate(Pair(pixels, pixels), None if fit.geometry.fixed_probe else Pair(modes, modes), effects)  # type: ignore[arg-type]
    return Scales(Variables(own, None, None), None, sqrt(divide(1, met(typical(dose))))), gradients


def on_probe(fit: Fit, dose: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The curvature in a pixel of the probe."""
    x, probe, _ = fit.estimate
    return divide(jnp.sum(dose * abs2(x.prod(axis=0))), abs2(probe).sum())


def typical(weight: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The value that a typical photon meets."""
    return divide(jnp.sum(weight**2), weight.sum())


def _under_random_signs(fit: Fit, sample: Block) -> Estimate:
    test = fit._replace(likelihood=fit.likelihood._replace(comparison=np.int32(Comparison.RANDOM_SIGNS)))
    sums, gradients = jax.lax.map(
        lambda n: batch_total(test, sample.batch(n), sample.most), jnp.arange(len(sample.rows))
    )
    factor = sqrt(divide(fit.geometry.light.sum() / 2, jnp.sum(fit.geometry.light * (sums[..., 2] > 0))))
    return jax.tree.map(lambda gradient: factor * gradient, gradients)


def prior_curvature(fit: Fit, plain: Scales) -> Variables:
    """One sample z·Hz of the diagonal of the penalty's Hessian. It can be far below zero, until it is pooled."""
    if not has(fit, "on_prior"):
        return jax.tree.map(jnp.zeros_like, plain.each)
    leaves, structure = jax.tree.flatten(plain.each)
    signs = jax.tree.unflatten(structure, [v * random_signs(jnp.array([n]), v.shape)[0] for n, v in enumerate(leaves)])
    slope = jax.grad(lambda values: penalty(with_unknowns(fit, values)))
    curved = jax.jvp(slope, (unknowns(fit),), (tangent(fit, plain, signs),))[1]
    return jax.tree.map(jnp.multiply, signs, pulled(fit, plain, curved))
