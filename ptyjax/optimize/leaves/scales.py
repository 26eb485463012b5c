"""The scale of each of a model's own variables.

The curvature in a pixel of the object is its dose, and that in a pixel of the probe is the object's mean intensity.
That in an effect's fields comes from random signs.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ...data.block import Block
from ...model.coverage import beams_of
from ...model.effect import Effect, map_fields
from ...numerics.arrays import Values
from ...numerics.elementary import abs2, divide, sqrt
from ...numerics.pairs import Pair
from ..curvature import box_mean, prior_curvature, under_random_signs
from ..objective import Rates
from .objective import ModelObjective, Unknowns
from .variables import Measurements, Scales, Variables, ones

# A faint mode steps further than a bright one, as if it had at least this share of the greatest curvature.
_FAINT_MODE = 0.5
# A prior's curvature counts as the same in all pixels, except where it is this many times its mean.
_STANDS_OUT = 10.0


def precondition(objective: ModelObjective, dose: Float[Array, "*shape"], rates: Rates, sample: Block) -> Scales:
    """The scales without smooth fields, for an objective that has settled."""
    gradients, is_sampled = _sampled_gradients(objective, sample)
    plain = Scales(jnp.ones((), dose.dtype), ones(objective, with_fields=False))
    of_priors = prior_curvature(objective, plain).own

    stiffness = rates.fraction * _pooled(of_priors.object, objective)
    curvature = len(objective.model.object) * _in_one_step(objective, dose + rates.dim * dose.max(), rates) + stiffness
    pixels = sqrt(rates.object * divide(1, curvature))
    modes = sqrt(_probe_squares(objective, dose, rates))

    of_data = jax.tree.map(lambda samples: jnp.sum(samples**2, axis=0), gradients.effects)
    effects = tuple(
        jax.tree.map(sqrt, _effect_squares(objective, *curvatures, is_sampled, objective.is_fitted[n], rates))
        for n, curvatures in enumerate(zip(of_data, of_priors.effects, strict=True))
    )
    own = Unknowns(Pair(pixels, pixels), None if objective.fixed_probe else Pair(modes, modes), effects)
    unit = sqrt(divide(1, _in_one_step(objective, typical(dose), rates)))
    return Scales(unit, Variables(own, None, None), measurements=Measurements(dose, rates, gradients))


def probe_curvature(objective: ModelObjective, dose: Float[Array, "*shape"]) -> Float[Array, ""]:
    """That in a pixel of the probe."""
    x, probe = objective.model.waves
    return divide(jnp.sum(dose * abs2(x.prod(axis=0))), abs2(probe).sum())


def typical(weight: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The value that a typical photon meets."""
    return divide(jnp.sum(weight**2), weight.sum())


def _pooled(sample: Pair, objective: ModelObjective) -> Float[Array, "..."]:
    """The priors' curvature in each pixel. Only a user's prior may act on a few pixels alone."""
    mean = jnp.maximum(sample.re.mean(), 0)
    if objective.scanned is None:
        return mean
    local = box_mean(abs(sample.re + sample.im).max(axis=0) / 2, range(objective.model.axes), 1)
    return jnp.where(local > _STANDS_OUT * mean, 2 * local, mean)


def _in_one_step(objective: ModelObjective, dose: Array, rates: Rates) -> Array:
    """A pixel's curvature in one minibatch: its share of the dose, or if it meets a frame, all of that one's."""
    brightest = beams_of(objective.model)[1].sum(axis=1).max(where=objective.active, initial=0)
    of_one_frame = abs2(objective.model.probe).sum(axis=0).max() * brightest
    return rates.fraction * dose + (1 - rates.fraction) * jnp.minimum(of_one_frame, dose)


def _probe_squares(objective: ModelObjective, dose: Array, rates: Rates) -> Float[Values, "modes *ones"]:
    powers = abs2(objective.model.probe).sum(tuple(range(1, objective.model.axes + 1)), keepdims=True)
    curvature = probe_curvature(objective, dose) * jnp.maximum(powers / powers.max(), _FAINT_MODE)
    return rates.probe / rates.fraction * divide(1, curvature)


def _effect_squares(
    objective: ModelObjective,
    of_data: Effect,
    of_priors: Effect,
    is_sampled: Bool[Array, " frames"],
    is_fitted: Values,
    rates: Rates,
) -> Effect:
    """The squared scale of each field, from the samples of its two curvatures."""
    measured = objective.active.sum() * objective.pixels

    def square(name: str, sample: Array, prior: Array) -> Values:
        rate = is_fitted * (rates.delicate if name in of_data.delicate else 1)
        prior = jnp.maximum(prior, 0)
        if name in of_data.per_frame:
            return rate * rates.per_frame * _per_frame_softness(objective, sample, prior, is_sampled)
        curvature = sample + prior
        least = jnp.maximum(curvature.mean(), of_data.least_curvature * measured.astype(sample.dtype) / sample.size)
        return rate * rates.shared / rates.fraction * divide(1, jnp.maximum(curvature, least))

    return map_fields(square, of_data, of_priors)


def _per_frame_softness(
    objective: ModelObjective, sample: Array, prior: Array, is_sampled: Bool[Array, " frames"]
) -> Float[Array, "frames ..."]:
    """One over the curvature. One sample of a frame says little, so frames are taken to differ only in brightness.

    That is among those which the field acts on. A prior holds a dim frame as firmly as a bright one.
    """
    others = tuple(range(1, sample.ndim))
    brightness = jnp.expand_dims(objective.active * objective.brightness, others)
    sampled = brightness * jnp.expand_dims(is_sampled, others)
    acted_on = brightness.sum() * divide(jnp.sum(sampled * (sample > 0), axis=0), sampled.sum())
    curvature = brightness * divide(sample.sum(axis=0), acted_on) + prior.mean(axis=0)
    return jnp.where(brightness > 0, divide(1, curvature), 0)


def _sampled_gradients(objective: ModelObjective, sample: Block) -> tuple[Unknowns, Bool[Array, " frames"]]:
    """One for each minibatch of the sample, scaled so that their squares sum to the curvature of all frames."""
    signed = under_random_signs(objective)
    sums, gradients = jax.lax.map(lambda n: signed.total(sample.batch(n), sample), jnp.arange(len(sample.rows)))
    brightness = objective.active * objective.brightness
    is_sampled = jnp.any(sums[..., 2] > 0, axis=0)
    factor = sqrt(divide(brightness.sum() / 2, jnp.sum(brightness * is_sampled)))
    return jax.tree.map(lambda gradient: factor * gradient, gradients), is_sampled
