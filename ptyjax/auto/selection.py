"""Step 3: select the effects that the held-out frames ask for.

A *trial* is a fit with one effect more, or one fewer. It is compared with a *control*, which takes the same steps
without that change, by `Trainer.wins`. Both take one round, and a second unless the first has settled the matter.
"""

import dataclasses
import functools

from ..diagnostics.validation import CLEAR
from ..diagnostics.verdict import EXACT_FIT
from ..instruments.instrument import Candidates
from ..model.effect import Effect
from ..optimize.leaves.objective import ModelObjective
from ..optimize.minibatches import new_run
from ..optimize.objective import residual_of
from ..progress import Stage
from ..solvers.fit_data import FitData
from .objectives import is_fitted, on_subset, with_effect_of, with_effects, without_effect
from .training import Run, Trainer

# One round shows at least half of what an effect gains. So it gets a second only if it has this much.
_PROMISING = 0.4 * CLEAR
# Below this many times the noise, there is nothing left for an effect to explain.
_AT_NOISE = 1.015
_FAR_ABOVE_NOISE = 1.6
# If no more than this share is unexplained, it may be the roughness that minibatches leave, which an effect would take
# up. A few passes of L-BFGS remove it first.
_MERE_ROUGHNESS = 0.003
_SMOOTHING_PASSES = 15
# Up to this share unexplained, minibatches are too rough to tell what an effect is worth, and converged fits must.
_LITTLE = 0.02


class _Trial:
    """The rounds of a trial or a control, each taken when it is first needed."""

    def __init__(self, trainer: Trainer, run: Run) -> None:
        self._trainer = trainer
        self.start = run

    @functools.cached_property
    def first(self) -> Run:
        return self._trainer.take_rounds(self.start.on(self.start.objective), Stage.TRIALS, 1)

    @functools.cached_property
    def second(self) -> Run:
        return self._trainer.take_rounds(self.first, Stage.TRIALS, 1)

    def with_effect(self, effect: Effect) -> "_Trial":
        return _Trial(self._trainer, self.start.on(with_effects(self._trainer.data, self.start.objective, (effect,))))

    def without_effect(self, effect: Effect) -> "_Trial":
        return _Trial(self._trainer, self.start.on(without_effect(self._trainer.data, self.start.objective, effect)))

    def gains_clearly(self, control: "_Trial") -> bool:
        wins = self._trainer.wins
        return bool(wins(self.first, control.first, _PROMISING) and wins(self.second, control.second))

    def gains_at_all(self, other: "_Trial") -> bool:
        wins = self._trainer.wins
        return bool(wins(self.first, other.first) or wins(self.second, other.second, share=0))


def select_effects(whole: Trainer, subset: Trainer, candidates: Candidates, run: Run) -> Run:
    """Try each candidate on the subset, and apply the changes that win to the fit of the whole scan."""
    if not (candidates.trials or candidates.provisional):
        return run
    ratio = whole.data.noise(run.objective).ratio
    if ratio > _AT_NOISE and whole.data.validate(run.objective).unexplained_at_most < _MERE_ROUGHNESS:
        smooth = whole.converge_on_training(run.objective, Stage.FULL_BATCH, 0.0, _SMOOTHING_PASSES)
        run = dataclasses.replace(run, objective=smooth)
        ratio = whole.data.noise(smooth).ratio
    if ratio < _AT_NOISE:
        return run

    control, added = _add_effects(subset, candidates.trials, _Trial(subset, _cut_to(subset, whole, run)))
    if candidates.rare and _leaves_much_unexplained(subset.data, control.first.objective):
        control, rare = _add_effects(subset, candidates.rare, control)
        added += rare
    control, dropped = _drop_effects(candidates.provisional, control)
    if len(subset.data) == len(whole.data):
        return control.second
    objective = with_effects(whole.data, run.objective, added)
    fitted = subset.data.settled(control.start.objective)[0] if added else control.start.objective
    for effect in added:
        objective = with_effect_of(whole.data, objective, fitted, effect)
    for effect in dropped:
        objective = without_effect(whole.data, objective, effect)
    if added:
        begun = new_run(objective, min(run.rate, control.start.rate), run.rounds)
        return whole.at_least_as_good(begun, run, Stage.MINIBATCHES)
    return dataclasses.replace(run, objective=objective)


def _leaves_much_unexplained(data: FitData, objective: ModelObjective) -> bool:
    return bool(data.noise(objective).ratio > _FAR_ABOVE_NOISE and data.validate(objective).unexplained > _LITTLE)


def _add_effects(trainer: Trainer, effects: tuple[Effect, ...], control: _Trial) -> tuple[_Trial, tuple[Effect, ...]]:
    """The control with the effects that win, and those effects."""
    added: list[Effect] = []
    lost: set[type] = set()
    for effect in effects:
        if type(effect) in lost:
            continue
        trial = control.with_effect(effect)
        if not trial.gains_clearly(control):
            lost.add(type(effect))
            continue
        added.append(effect)
        control = _Trial(trainer, trainer.at_least_as_good(trial.second, trial.second, Stage.TRIALS))
        if trainer.data.noise(control.start.objective).ratio < _AT_NOISE:
            break
    return control, tuple(added)


def _drop_effects(provisional: tuple[Effect, ...], control: _Trial) -> tuple[_Trial, list[Effect]]:
    """The control without the effects that gain nothing, and those effects."""
    dropped = []
    for effect in provisional:
        trial = control.without_effect(effect)
        if not control.gains_at_all(trial):
            control = trial
            dropped.append(effect)
    return control, dropped


def would_win(whole: Trainer, subset: Trainer, run: Run, effect: Effect) -> bool:
    """Whether an effect would win its trial."""
    control = _Trial(subset, _cut_to(subset, whole, run))
    return control.with_effect(effect).gains_clearly(control)


def reconsider(
    trainer: Trainer,
    candidates: Candidates,
    objective: ModelObjective,
    unexplained: float,
    tolerance: float,
    passes: int,
) -> ModelObjective:
    """Where little is left, make the choices again with converged fits.

    One that has reached the noise drops what it can do without. Another tries the effects that gain only slowly.
    """
    droppable = [effect for effect in candidates.provisional if is_fitted(objective, effect)]
    untried = [effect for effect in candidates.slow if not is_fitted(objective, effect)]
    if unexplained >= _LITTLE or not (droppable or untried) or not trainer.data.held_out.any():
        return objective

    def converged(objective: ModelObjective) -> Run:
        fitted = trainer.converge_on_training(objective, Stage.FULL_BATCH, tolerance, passes)
        return trainer.validated(fitted, Stage.FULL_BATCH)

    control = converged(objective)
    # On frames without noise, a trial would win by its further passes alone.
    if trainer.data.noise(control.objective).ratio < _AT_NOISE or residual_of(control.sums) < EXACT_FIT:
        for effect in droppable:
            trial = converged(without_effect(trainer.data, control.objective, effect))
            control = control if trainer.wins(control, trial, share=0) else trial
    else:
        for effect in untried:
            trial = converged(with_effects(trainer.data, control.objective, (effect,)))
            control = trial if trainer.wins(trial, control) else control
    return control.objective


def _cut_to(subset: Trainer, whole: Trainer, run: Run) -> Run:
    return run if len(subset.data) == len(whole.data) else run.on(on_subset(subset.data, run.objective))
