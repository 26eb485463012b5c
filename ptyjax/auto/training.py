"""Taking passes over a scan's frames, and setting two fits against each other on those that are held out."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ..data.devices import from_first_process
from ..diagnostics.noise import first_likelihood
from ..diagnostics.validation import CLEAR, wins
from ..numerics.arrays import Scalar, Values, namespace
from ..optimize import minibatches
from ..optimize.continuation import STAGES, from_coarse_to_fine
from ..optimize.full_batch import converge
from ..optimize.leaves.objective import ModelObjective
from ..optimize.minibatches import ROUND, Optimizer, new_run
from ..optimize.objective import NEWTON, OnPass, Rates
from ..progress import Stage
from ..solvers.fit_data import FitData

Run = minibatches.Run[ModelObjective]
Report = Callable[[FitData, Stage, ModelObjective, Float[np.ndarray, "training 3"], int], None]
"""After each pass it gets the fit, the sums of its training frames, and the stages of continuation that are left."""

# The steps have stalled when two rounds together gain less than this share of the held-out misfit.
_STALLED = 0.05
_MOST_ROUNDS = 50
# A first pass that diverges is tried this many times in all, with ever shorter steps.
_FIRST_TRIES = 4
# Steps that have done harm are tried again with this factor.
_SHORTER = 0.3
# A held-out frame's own unknowns need this many passes to settle.
_VALIDATION_PASSES = 4


@dataclasses.dataclass(frozen=True)
class Trainer:
    """Runs the optimisers on one set of frames."""

    data: FitData
    optimizer: Optimizer = Optimizer()
    seed: int = 0
    report: Report | None = None

    def on(self, data: FitData) -> "Trainer":
        """The same for other data."""
        return dataclasses.replace(self, data=data)

    def take_round(self, run: Run, stage: Stage, passes: Values | int = ROUND, cools: Values | bool = False) -> Run:
        """Passes of minibatches that share a preconditioner."""
        on_pass = self._on_pass(stage)
        return minibatches.take_round(self.data.frames, run, self.optimizer, self.seed, passes, cools, on_pass)

    def take_rounds(self, run: Run, stage: Stage, rounds: int) -> Run:
        """So many rounds, of which the last cools. A clear object gets one more pass first."""
        for _ in range(_FIRST_TRIES):
            if not run.rounds:
                run = self.take_round(run, stage, passes=1)
        for left in range(rounds, 0, -1):
            run = self.take_round(run, stage, cools=left == 1)
        return run

    def until_stalled(self, run: Run, stage: Stage) -> Run:
        """Rounds for as long as the held-out frames gain, and then one that cools."""
        run = self.take_rounds(run, stage, 0)
        misfits = []
        for _ in range(_MOST_ROUNDS):
            rate = run.rate
            run = self.take_round(run, stage)
            if run.rate == rate:
                misfits.append(self.held_out_misfits(run).sum())
            if len(misfits) > 2 and min(misfits[-2:]) > (1 - _STALLED) * min(misfits[:-2]):
                break
        return self.take_round(run, stage, cools=True)

    def at_least_as_good(self, run: Run, earlier: Run, stage: Stage) -> Run:
        """`until_stalled`, unless that predicts the held-out frames worse than an earlier run, even with short steps.

        Where the misfit is mostly noise, steps that are too long can ruin the image and yet not count as diverging.
        """
        for factor in (1, _SHORTER):
            fitted = self.until_stalled(dataclasses.replace(run, rate=factor * run.rate), stage)
            if not self.wins(earlier, fitted, share=0):
                return fitted
        self.go_back_to(earlier, stage)
        return earlier

    def by_schedule(self, objective: ModelObjective, schedule: list[Bool[np.ndarray, " frames"]]) -> Run:
        """A run in which the frames join in group by group, until all have.

        Each gets one round. More would fit the noise, where the group's own frames say little.
        """
        run = new_run(objective)
        for group in (*schedule, np.ones(len(self.data), bool)):
            active = objective.active & group[self.data.rows]
            joined = run.objective.replace(active=active, brightness=objective.brightness)
            run = self.take_rounds(run.on(joined), Stage.MINIBATCHES, 1)
        return run

    def converge(
        self, objective: ModelObjective, stage: Stage, tolerance: Scalar, passes: Values | int, rates: Rates = NEWTON
    ) -> ModelObjective:
        """L-BFGS on all active frames, held out or not."""
        return converge(self.data.frames, objective, tolerance, passes, rates, self._on_pass(stage, of_all=True))[0]

    def converge_on_training(
        self, objective: ModelObjective, stage: Stage, tolerance: Scalar, passes: Values | int
    ) -> ModelObjective:
        """L-BFGS, while the held-out frames stay out. The effects then pass on to them what the others share."""
        fitted = self.converge(self._training_only(objective), stage, tolerance, passes)
        return self.data.settled(fitted)[0].replace(active=objective.active)

    def with_continuation(
        self, objective: ModelObjective, stages_left: int = STAGES, is_needed: Values | bool = True
    ) -> ModelObjective:
        """After frequency continuation on the training frames."""
        amplitudes = self.data.cast(first_likelihood(self.data.seen))

        def on_pass(left: int) -> Any:
            return self._on_pass(Stage.CONTINUATION, stages_left=left)

        first = self._training_only(objective)
        fitted = from_coarse_to_fine(self.data.frames, first, amplitudes, stages_left, on_pass, is_needed)
        return fitted.replace(active=objective.active)

    def validated(self, objective: ModelObjective, stage: Stage, passes: Values | int = _VALIDATION_PASSES) -> Run:
        """With the sums of all frames, once the held-out ones' own unknowns have settled. Nothing else changes."""
        zero = np.zeros((), objective.model.real_type)
        run = self.take_round(new_run(objective, rate=zero, rounds=1), stage, passes)
        return dataclasses.replace(run, rate=zero + 1)

    def go_back_to(self, run: Run, stage: Stage) -> None:
        """Report that an earlier run is the answer again, so that no checkpoint keeps one that has lost."""
        if on_pass := self._on_pass(stage):
            on_pass(run.objective, np.asarray(run.sums))

    def held_out_misfits(self, run: Run) -> Float[Values, " held_out"]:
        """Or those of all frames, if the scan is too small to hold any out."""
        data = self.data
        misfits = run.sums[: len(data), 0]
        if not data.is_traced:
            misfits = from_first_process(np.asarray(misfits, float))
        misfits = misfits[data.held_out] if data.held_out.any() else misfits
        return namespace(misfits).nan_to_num(misfits, nan=np.inf, posinf=np.inf)

    def wins(self, rival: Run, holder: Run, share: float = CLEAR) -> Bool[Values, ""]:
        """Whether the rival predicts the held-out frames better, by this share of the misfit above the noise."""
        own = self.held_out_misfits(rival)
        other = self.held_out_misfits(holder)
        # The noise is slow to measure, and is not needed if the widest margin and none give one answer.
        if not self.data.is_traced and (answer := wins(own, other, 0.0, share)) == wins(own, other, 0.0, share=0):
            return answer
        ratio = namespace(own).maximum(self.data.noise(holder.objective).ratio, 1)
        by_noise = holder.sums[: len(self.data), 0][~self.data.held_out].mean() / ratio**2
        return wins(own, other, by_noise, share)

    def _training_only(self, objective: ModelObjective) -> ModelObjective:
        return objective.replace(active=jax.device_get(objective.active) & self.data.is_training)

    def _on_pass(self, stage: Stage, of_all: bool = False, stages_left: int = 0) -> OnPass | None:
        data = self.data
        report = self.report
        if report is None:
            return None

        def on_pass(objective: Any, sums: np.ndarray) -> None:
            report(data, stage, objective, sums if of_all else sums[: len(data)][~data.held_out], stages_left)

        return on_pass
