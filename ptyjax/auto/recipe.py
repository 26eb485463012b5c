"""The default solver under `jax.jit` and `jax.vmap`: a fixed recipe from the same steps.

A program cannot change its shapes as it goes. So there is one start, and only a fixed probe's effects are tried.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..instruments.instrument import Instrument
from ..instruments.plan import Plan
from ..numerics.arrays import chosen
from ..optimize.continuation import STRONG_CONTRAST
from ..optimize.leaves.objective import ModelObjective
from ..optimize.minibatches import new_run
from ..progress import Stage
from .finish import ROUGH, converge_in_turns
from .objectives import with_effects
from .training import Run, Trainer

RECIPE = "the fixed recipe of jax.jit and jax.vmap, with one start"
"""For a result's choices."""

_ROUNDS = 10
_MOST_PASSES = 1000
_TRIAL_PASSES = 25


def has_trials(plan: Plan) -> bool:
    """Whether the recipe tries effects, and so needs held-out frames."""
    return bool(plan.candidates.trials) and not plan.free_probe


def follow_recipe(
    trainer: Trainer, instrument: Instrument, plan: Plan, objective: ModelObjective, is_clear: bool
) -> ModelObjective:
    """From a clear object, or from an earlier result."""
    data = trainer.data
    if is_clear:
        may_wrap = (data.seen.contrast > STRONG_CONTRAST) & instrument.may_wrap()
        objective = trainer.with_continuation(objective, is_needed=may_wrap)
    if plan.free_probe or trainer.optimizer.own is not None:
        objective = _on_minibatches(trainer, objective)
    objective = with_effects(data, objective, plan.candidates.later)
    is_selected = has_trials(plan) and data.held_out.any()
    if is_selected:
        objective = _with_selected_effects(trainer, plan, objective)
    return converge_in_turns(trainer, plan, objective, is_rough=not is_selected)


def _on_minibatches(trainer: Trainer, objective: ModelObjective) -> ModelObjective:
    def take_round(number: Array, run: Run) -> Run:
        return trainer.take_round(run, Stage.MINIBATCHES, cools=number == _ROUNDS - 1)

    return jax.lax.fori_loop(0, _ROUNDS, take_round, new_run(objective)).objective


def _with_selected_effects(trainer: Trainer, plan: Plan, objective: ModelObjective) -> ModelObjective:
    """The first turn of the loop fits the control, and each later one a trial. They share their program."""
    trials = plan.candidates.trials

    def take_turn(turn: Array, control: Run) -> Run:
        candidate = control.objective
        for number, effect in enumerate(trials, 1):
            candidate = chosen(turn == number, with_effects(trainer.data, control.objective, (effect,)), candidate)
        passes = jnp.where(turn == 0, _MOST_PASSES, _TRIAL_PASSES)
        trial = trainer.validated(trainer.converge_on_training(candidate, Stage.TRIALS, ROUGH, passes), Stage.TRIALS)
        return chosen((turn == 0) | trainer.wins(trial, control), trial, control)

    return jax.lax.fori_loop(0, 1 + len(trials), take_turn, new_run(objective)).objective
