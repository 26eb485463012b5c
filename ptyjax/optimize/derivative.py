"""The derivative of a finished fit, by the implicit function theorem.

The gradient g stays zero as the inputs θ change, so H dx = −(∂g/∂θ) dθ. It is one linear solve, in the optimiser's own
variables, whatever steps found the fit.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from ..data.frames import Passes
from ..numerics.implicit import solve_symmetric
from .full_batch import AnObjective
from .objective import NEAR_MINIMUM, Objective, add_block, with_penalty

# The Hessian's diagonal gains this power of the rounding unit, for the sake of what the frames leave open.
_DAMPING_POWER = 0.6
# A fit has not converged if one more step would gain this much log probability for each variable, which
# moves it by a fifth of its noise.
_MOST_GAIN = 0.02

FramesOf = Callable[[PyTree], Passes]
"""From traced counts to passes over them."""
Check = Callable[[Any], None]


def differentiable(
    objective: AnObjective, counts: PyTree, frames_of: FramesOf, check: Callable[[AnObjective], None] | None = None
) -> AnObjective:
    """The same minimum, whose unknowns now follow the counts and every array that the objective keeps frozen.

    Changes that leave the frames as they are, such as a common phase, come out arbitrary: fix the gauge afterwards.
    `check` is called only once a derivative is asked for, and may refuse it.
    """
    objective = objective.on_xla()
    return objective.with_unknowns(jax.jit(functools.partial(_minimum, frames_of, check))(objective, counts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimum(frames_of: FramesOf, check: Check | None, objective: Objective, counts: PyTree) -> PyTree:
    return objective.unknowns()


@_minimum.defjvp
def _minimum_jvp(
    frames_of: FramesOf, check: Check | None, primals: tuple[Objective, PyTree], tangents: tuple[Objective, PyTree]
) -> tuple[PyTree, PyTree]:
    if check is not None:
        check(primals[0])
    values = _minimum(frames_of, check, *primals)
    constant, constant_counts = jax.lax.stop_gradient(primals)
    settled, preconditioner = constant.preconditioned(frames_of(constant_counts), NEAR_MINIMUM)
    preconditioner = preconditioner.for_full_batch(settled)
    unravel = ravel_pytree(preconditioner.zeros(constant))[1]

    def gradient(values: PyTree, objective: Objective, counts: PyTree) -> Float[Array, " variables"]:
        objective = objective.with_unknowns(values)
        in_unknowns = with_penalty(objective, frames_of(counts).run(add_block, None, objective).gradient)[1]
        return ravel_pytree(preconditioner.pulled(constant, in_unknowns))[0]

    def change(step: Float[Array, " variables"]) -> PyTree:
        return preconditioner.tangent(constant, unravel(step))

    left, linear = jax.linearize(lambda values: gradient(values, *primals), values)
    jax.debug.callback(_warn_if_unconverged, jax.lax.stop_gradient(jnp.mean(left**2) / (2 * constant.prior_weight)))

    def times_hessian(step: Float[Array, " variables"]) -> Float[Array, " variables"]:
        return linear(change(step)) + jnp.finfo(step.dtype).eps ** _DAMPING_POWER * step

    push = jax.jvp(functools.partial(gradient, values), primals, tangents)[1]
    return values, change(-solve_symmetric(times_hessian, push))


def _warn_if_unconverged(gain: Float[Array, ""]) -> None:
    if not gain < _MOST_GAIN:
        warnings.warn(
            f"the fit has not converged, so its implicit derivative may be far off: a further step would gain "
            f"{gain:.2g} in log probability for each unknown. Use double precision, or frames with more overlap or "
            "less noise",
            RuntimeWarning,
            stacklevel=1,
        )
