"""The derivative of a finished fit, by the implicit function theorem.

The gradient g stays zero as the inputs θ change, so H dx = −(∂g/∂θ) dθ. It is one linear solve, in the optimiser's own
variables, whatever steps found the fit.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..errors import InputError
from ..feeding.block import Block
from ..numerics.implicit import solve_symmetric
from .coverage import settled
from .fields import with_fields
from .fit import Estimate, Fit, has, unknowns, with_unknowns
from .misfit import add_block, with_priors
from .preconditioner import NEAR_MINIMUM, precondition
from .variables import ones, pulled, tangent

# The Hessian's diagonal gains this power of the rounding unit, for the sake of what the frames leave open.
_DAMPING_POWER = 0.6


def differentiable(fit: Fit, frames: Block, sample: Block) -> Fit:
    """The same fit, whose unknowns follow the frames and all that it holds fixed. It must not use the kernel.

    Changes that leave the frames as they are, such as a common phase, come out arbitrary: fix the gauge afterwards.
    """
    return with_unknowns(fit, _stationary(fit, frames, sample))


@jax.custom_jvp
def _stationary(fit: Fit, frames: Block, sample: Block) -> Estimate:
    return unknowns(fit)


@_stationary.defjvp
def _stationary_jvp(primals: tuple[Fit, Block, Block], tangents: tuple[Any, Any, Any]) -> tuple[Estimate, Estimate]:
    if has(primals[0], "on_object"):
        raise InputError("a fit that constrains the object has no derivative: use priors that are penalties")
    if not primals[0].geometry.fixed_probe and primals[0].prior_weight.dtype != jnp.float64:
        raise InputError(
            "a fit that refines the probe has a derivative in double precision only: use jax.enable_x64(), or "
            "Auto(fixed_probe=True)"
        )
    values, (held, _, sample) = _stationary(*primals), jax.lax.stop_gradient(primals)
    given = (*settled(held), NEAR_MINIMUM)
    scales = with_fields(*given, *precondition(*given, sample))

    def slopes(values: Estimate, fit: Fit, frames: Block) -> Float[Array, " variables"]:
        fit = with_unknowns(fit, values)
        return ravel_pytree(pulled(held, scales, with_priors(fit, add_block(None, frames, fit).gradient)[1]))[0]

    def change(step: Float[Array, " variables"]) -> Estimate:
        return tangent(held, scales, ravel_pytree(ones(held, fields=True))[1](step))

    def curved(step: Float[Array, " variables"]) -> Float[Array, " variables"]:
        product = jax.jvp(lambda values: slopes(values, *primals[:2]), (values,), (change(step),))[1]
        return product + jnp.finfo(step.dtype).eps ** _DAMPING_POWER * step

    push = jax.jvp(lambda *given: slopes(values, *given), primals[:2], tangents[:2])[1]
    return values, change(-solve_symmetric(curved, push))
