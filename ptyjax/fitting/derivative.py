"""The derivative of a finished fit in its data, its fixed probe and the weights of its priors."""

from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..errors import InputError
from ..feeding.batches import Frames
from ..model.effect import fitted_fields
from ..model.forward import moved_by
from ..numerics.implicit import Operator, stationary
from .coverage import object_preconditioner
from .estimate import Estimate, misfit_and_gradient
from .state import Fit
from .variables import is_constrained, with_priors


class _ObjectMisfit(eqx.Module):
    """The last step's misfit as a function of the object alone."""

    fit: Fit
    frames: Frames

    def gradient(self, x: Complex[Array, "slices *shape"]) -> Complex[Array, "slices *shape"]:
        estimate, geometry = self.fit.estimate._replace(object=x), self.fit.geometry
        total = misfit_and_gradient(estimate, geometry, self.fit.likelihood, self.frames)
        return jnp.conj(with_priors(estimate, geometry, *total, self.fit.prior_weight)[1].object)

    def preconditioner(self, x: Complex[Array, "slices *shape"]) -> Operator:
        return object_preconditioner(x, self.fit.estimate.probe, self.fit.geometry)


def differentiable(fit: Fit, frames: Frames, given: Estimate) -> Fit:
    """The fit, with the implicit derivative of its object in the frames and in what was given. All else is held."""
    estimate = fit.estimate
    if not fit.geometry.fixed_probe or moved_by(None, estimate.effects) is not None or is_constrained(estimate):
        return fit._replace(estimate=_without_derivative(estimate, (frames, given)))
    effects = tuple(eqx.combine(fitted_fields(a), b) for a, b in zip(estimate.effects, given.effects, strict=True))
    fit = fit._replace(estimate=Estimate(estimate.object, given.probe, effects))
    return fit._replace(estimate=fit.estimate._replace(object=stationary(_ObjectMisfit(fit, frames), estimate.object)))


@jax.custom_jvp
def _without_derivative(estimate: Estimate, inputs: Any) -> Estimate:
    return estimate


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise InputError(
        "a fit that refines the probe or the positions, or constrains the object, has no derivative: "
        "use Auto(fixed_probe=True), and priors that are penalties"
    )
