"""Steps on minibatches: random parts of the frames. Far from the answer each gains nearly what a step on all would."""

import dataclasses
from typing import Any, Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..data.block import Block
from ..data.frames import Passes
from ..numerics.arrays import Scalar, Values, chosen, namespace, repeat_while
from ..numerics.elementary import select
from .full_batch import AnObjective
from .objective import OnPass, Preconditioner, Rates, Sums, no_sums, with_penalty

ROUND = 2
"""A *round* is this many passes, which share one preconditioner."""
_LONGEST_ROUND = 4
# The shares of a Newton step that a minibatch takes, before momentum. Pixels at the scan's rim are restrained firmly,
# since the probe spreads and moves between two measurements of the dose.
_RATES = Rates(object=0.35, probe=0.35, shared=0.1, per_frame=0.3, dim=0.05, delicate=0.0)
_MOMENTUM = 0.8
# A held-out frame's own unknowns have no object to share their step with.
_HELD_OUT_RATE = 2.0
# A round has diverged if the misfit grows by the first of these factors, or if the residual exceeds the second.
_DIVERGED = 1.5
_WILDEST = 10.0


class Optimizer(eqx.Module):
    """Nesterov's momentum, which on preconditioned variables does as well as Adam; or else a user's, from optax."""

    own: Any = eqx.field(static=True, default=None)

    def init(self, zeros: PyTree) -> PyTree:
        """Its memory before any step."""
        return zeros if self.own is None else self.own.init(ravel_pytree(zeros)[0])

    def update(
        self, gradient: PyTree, memory: PyTree, parameters: PyTree, unit: Values, is_training: Array
    ) -> tuple[PyTree, PyTree]:
        """The step, and the memory, which only training frames change."""
        if self.own is None:
            memory = jax.tree.map(lambda g, v: jnp.where(is_training, g + _MOMENTUM * v, v), gradient, memory)
            return jax.tree.map(lambda g, v: -g - _MOMENTUM * v, gradient, memory), memory
        vector, unravel = ravel_pytree(gradient)
        step, later = self.own.update(vector / unit, memory, ravel_pytree(parameters)[0])
        return unravel(step / unit), select(is_training, later, memory)


class Schedule(NamedTuple):
    """For each minibatch of a pass."""

    rate: Float[Values, " steps"]
    """The factor on its step."""
    is_training: Bool[Values, " steps"]
    """If not, its frames are held out: they change nothing but their own few unknowns, such as their positions."""


class Stepping(NamedTuple, Generic[AnObjective]):
    """The state between two minibatches."""

    objective: AnObjective
    memory: PyTree
    sums: Sums
    """For each frame as it was before its last step."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run(Generic[AnObjective]):
    """The state between two rounds."""

    objective: AnObjective
    sums: Sums
    """Those of the last pass, or infinity before the first."""
    rate: Scalar = 1.0
    """A factor on all steps."""
    rounds: Int[Values, ""] | int = 0

    def on(self, objective: AnObjective) -> "Run[AnObjective]":
        """The same run, to go on with another objective, whose sums are not yet known."""
        return new_run(objective, self.rate, self.rounds)


def new_run(objective: AnObjective, rate: Scalar = 1.0, rounds: Values | int = 0) -> Run[AnObjective]:
    """A run that has taken no pass with this objective."""
    return Run(objective, np.full((len(objective.active), 3), np.inf, objective.prior_weight.dtype), rate, rounds)


def take_round(
    frames: Passes,
    run: Run[AnObjective],
    optimizer: Optimizer,
    seed: int,
    passes: Values | int = ROUND,
    cools: Values | bool = False,
    on_pass: OnPass | None = None,
) -> Run[AnObjective]:
    """Precondition, and take so many passes. A round that diverges is taken back, and the steps are halved.

    Args:
        cools: Whether the steps shrink to nothing, which averages out their noise.
    """
    xp = jnp if frames.is_traced else np
    is_training = frames.is_training
    real = run.objective.prior_weight.dtype
    # Under the clear object of a first round, an effect has no curvature to go by.
    is_later = run.rounds > 0
    rates = _RATES._replace(
        fraction=1 / is_training.sum(), shared=_RATES.shared * is_later, per_frame=_RATES.per_frame * is_later
    )
    objective, preconditioner = run.objective.preconditioned(frames, rates)
    preconditioner = preconditioner.for_minibatches()

    def take_pass(state: tuple[Stepping, Any, Any]) -> tuple[Stepping, Any, Any]:
        stepping, done, _ = state
        # A first pass may be twice as bad as the last round, which may have cooled.
        before = run.sums[:, 0].sum()
        expected = xp.where(done == 0, 2 * before, xp.minimum(before, xp.asarray(stepping.sums)[:, 0].sum()))
        elapsed = (done + np.arange(len(is_training)) / is_training.sum()) / passes
        rate = xp.where(is_training, run.rate * (1 - cools * elapsed), _HELD_OUT_RATE).astype(real)
        order = seed + _LONGEST_ROUND * run.rounds + done
        stepping = frames.run(take_steps, stepping, preconditioner, Schedule(rate, is_training), optimizer, order=order)
        sums = xp.asarray(stepping.sums)
        has_diverged = _has_diverged(sums, expected)
        if on_pass and not frames.is_traced and not has_diverged:
            on_pass(stepping.objective, sums)
        return stepping._replace(sums=sums), done + 1, has_diverged

    first = (frames.call(begin, objective, preconditioner, optimizer, optimised=False), 0, np.False_)
    last, _, has_diverged = repeat_while(lambda s: ~s[2] & (s[1] < passes), take_pass, first, frames.is_traced)
    taken_back = Run(run.objective, run.sums, run.rate / 2, run.rounds + is_later)
    return chosen(
        has_diverged, taken_back, Run(last.objective.after_pass(last.sums), last.sums, run.rate, run.rounds + 1)
    )


@np.errstate(invalid="ignore", over="ignore")
def _has_diverged(sums: Sums, expected: Float[Values, ""]) -> Bool[Values, ""]:
    misfit, squares, counts = sums.sum(axis=0)
    is_better = misfit < _DIVERGED * expected
    return ~(is_better & namespace(sums).isfinite(sums).all() & (squares < _WILDEST**2 * counts))


def begin(objective: AnObjective, preconditioner: Preconditioner, optimizer: Optimizer) -> Stepping[AnObjective]:
    """With no momentum."""
    return Stepping(objective, optimizer.init(preconditioner.zeros(objective)), no_sums(objective))


def take_steps(
    state: Stepping, block: Block, preconditioner: Preconditioner, schedule: Schedule, optimizer: Optimizer
) -> Stepping:
    """One step for each minibatch of a block. `Passes.run` takes it."""
    rates = jnp.asarray(schedule.rate)
    is_training = jnp.asarray(schedule.is_training)
    share = 1 / jnp.maximum(is_training.sum(), 1).astype(rates.dtype)

    def take_step(n: Array, carry: tuple[PyTree, PyTree, Array]) -> tuple[PyTree, PyTree, Array]:
        values, memory, sums = carry
        objective = state.objective.with_unknowns(values)
        total = block.summed(objective.total(block.batch(n), block))
        gradient = preconditioner.pulled(objective, with_penalty(objective, total.gradient, share)[1])
        parameters = preconditioner.parameters(objective)
        step, memory = optimizer.update(gradient, memory, parameters, preconditioner.unit, is_training[block.first + n])
        step = jax.tree.map(lambda part: jnp.where(is_training[block.first + n], part, 0), step)
        step = preconditioner.with_own_steps(step, gradient, total.sums[:, 0])
        step = jax.tree.map(lambda part: rates[block.first + n] * part, step)
        return preconditioner.moved(objective, step), memory, sums + total.sums

    first = (state.objective.unknowns(), state.memory, jnp.where(block.first > 0, state.sums, 0))
    values, memory, sums = jax.lax.fori_loop(0, block.steps, take_step, first)
    return Stepping(state.objective.with_unknowns(values), memory, sums)
