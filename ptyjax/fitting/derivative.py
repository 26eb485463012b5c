"""The derivative of a finished fit in its data and its fixed probe."""

from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..errors import InputError
from ..numerics.implicit import Operator, stationary
from .estimate import Geometry, Unknowns, extended, misfit_and_gradient, zero_gradient
from .frames import Batches
from .likelihood import Likelihood
from .schedule import Fit
from .variables import object_preconditioner


class _ObjectMisfit(eqx.Module):
    """The last stage's misfit as a function of the object alone."""

    unknowns: Unknowns
    geometry: Geometry
    likelihood: Likelihood
    frames: Batches

    def gradient(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        trial, fold = jax.vjp(lambda v: extended(self.unknowns._replace(object=v), self.geometry), x)
        _, gradient = misfit_and_gradient(trial, self.geometry, self.likelihood, self.frames, zero_gradient(trial))
        return jnp.conj(fold(gradient)[0])

    def preconditioner(self, x: Complex[Array, "*shape"]) -> Operator:
        return object_preconditioner(self.unknowns._replace(object=x), self.geometry)


def differentiable(fit: Fit, frames: Batches, probe: Complex[Array, "modes *window"]) -> Unknowns:
    """The fit's unknowns, with the implicit derivative of the object. All else that was fitted is held."""
    if fit.plan.free_probe or fit.plan.positions:
        return _without_derivative(fit.unknowns, (frames.counts, probe))
    assert fit.likelihood is not None
    unknowns = fit.unknowns._replace(probe=probe)
    misfit = _ObjectMisfit(unknowns, fit.geometry, fit.likelihood, frames)
    return unknowns._replace(object=stationary(misfit, unknowns.object))


@jax.custom_jvp
def _without_derivative(unknowns: Unknowns, inputs: Any) -> Unknowns:
    return unknowns


@_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise InputError(
        "a fit that refines the probe or the positions has no unique answer, and so no derivative: "
        "use Auto(fixed_probe=True)"
    )
