"""Steps on minibatches: random parts of the frames. Far from the answer each gains nearly what a step on all would."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from ..feeding.block import Block
from ..model.effect import Effect, map_fields
from ..numerics.elementary import divide, select
from .fit import Estimate, Fit, unknowns, with_unknowns
from .misfit import batch_total, no_total, with_priors
from .variables import Scales, Variables, feasible, moved, ones, pulled

_MOMENTUM = 0.8
# A frame's step is halved where it promises to remove this share of the frame's misfit.
_BOLDEST = 0.25


class Optimizer(eqx.Module):
    """Nesterov's momentum, which on preconditioned variables does as well as Adam; or else a user's, from optax."""

    own: Any = eqx.field(static=True, default=None)

    def init(self, zeros: Variables) -> Any:
        return zeros if self.own is None else self.own.init(ravel_pytree(zeros)[0])

    def update(self, gradient: Variables, memory: Any, scales: Scales, teaches: Array) -> tuple[Variables, Any]:
        """The step, and the memory, which stays as it is unless the minibatch teaches."""
        if self.own is None:
            memory = jax.tree.map(lambda g, v: jnp.where(teaches, g + _MOMENTUM * v, v), gradient, memory)
            return jax.tree.map(lambda g, v: -g - _MOMENTUM * v, gradient, memory), memory
        # It sees one vector in the object's own unit, as its usual rates expect.
        vector, unravel = ravel_pytree(gradient)
        step, later = self.own.update(vector / scales.pixel, memory, jnp.zeros_like(vector))
        return unravel(step / scales.pixel), select(teaches, later, memory)


class Pace(NamedTuple):
    """For each minibatch of a pass."""

    rate: Float[Array, " steps"]
    """The factor on its step."""
    teaches: Bool[Array, " steps"]
    """If not, its frames are held out: they change nothing but their own few numbers, such as their positions."""


class Stepping(NamedTuple):
    fit: Fit
    memory: Any
    sums: Float[Array, "frames 3"]
    """As in `Total`, for each frame as it was before its last step."""


def begin(fit: Fit, optimizer: Optimizer) -> Stepping:
    """With no momentum."""
    return Stepping(fit, optimizer.init(jax.tree.map(jnp.zeros_like, ones(fit, fields=False))), no_total(fit).sums)


def take_steps(state: Stepping, block: Block, scales: Scales, pace: Pace, optimizer: Optimizer) -> Stepping:
    """One step for each minibatch of a block."""
    share = 1 / jnp.maximum(pace.teaches.sum(), 1).astype(pace.rate.dtype)

    def take_step(n: Array, carry: tuple[Estimate, Any, Array]) -> tuple[Estimate, Any, Array]:
        values, memory, sums = carry
        fit, teaches = with_unknowns(state.fit, values), pace.teaches[block.first + n]
        found, gradient = block.summed(batch_total(fit, block.batch(n), block.most))
        slopes = pulled(fit, scales, feasible(fit, scales, with_priors(fit, gradient, share)[1]))
        step, memory = optimizer.update(slopes, memory, scales, teaches)
        step = jax.tree.map(lambda part: jnp.where(teaches, part, 0), step)
        effects = tuple(
            _with_own_steps(*pair, found[:, 0]) for pair in zip(slopes.own.effects, step.own.effects, strict=True)
        )
        step = jax.tree.map(
            lambda part: pace.rate[block.first + n] * part, step._replace(own=step.own._replace(effects=effects))
        )
        return moved(fit, scales, step), memory, sums + found

    first = (unknowns(state.fit), state.memory, jnp.where(block.first > 0, state.sums, 0))
    values, memory, sums = jax.lax.fori_loop(0, block.steps, take_step, first)
    return Stepping(with_unknowns(state.fit, values), memory, sums)


def _with_own_steps(slopes: Effect, steps: Effect, misfits: Float[Array, " frames"]) -> Effect:
    """A frame's own numbers have a slope once a pass, and take their step at once, without momentum.

    The preconditioner takes all frames as alike. A slope that is steep for the frame's misfit shows one that is not.
    """

    def step(name: str, slope: Array, usual: Array) -> Array:
        if name not in slopes.per_frame:
            return usual
        misfit = jnp.expand_dims(misfits, tuple(range(1, slope.ndim)))
        return -slope * divide(misfit, misfit + slope**2 / _BOLDEST)

    return map_fields(step, slopes, steps)
