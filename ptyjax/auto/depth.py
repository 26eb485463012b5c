"""Fitting the slices of a thick specimen to its true depth."""

import dataclasses

from ..instruments.plan import without_vacuum
from ..optimize.leaves.objective import ModelObjective
from ..progress import Stage
from .objectives import including
from .starts import Attempt
from .training import Run

# Minibatches leave a strong crystal rough, and its surfaces blurred. L-BFGS then runs to this gain, or so many passes.
_TOLERANCE = 0.01
_PASSES = 30


def with_true_depth(attempt: Attempt) -> Attempt:
    """Trim the vacuum off the stack, unless the held-out frames are then predicted worse."""
    trainer = attempt.trainer
    data = trainer.data
    if len(attempt.run.objective.model.object) == 1:
        return attempt

    def converged(objective: ModelObjective) -> Run:
        fitted = trainer.converge_on_training(objective, Stage.FULL_BATCH, _TOLERANCE, _PASSES)
        return trainer.validated(fitted, Stage.FULL_BATCH, passes=1)

    run = attempt.run if attempt.prediction.convinces else converged(attempt.run.objective)
    objective, image = data.settled(run.objective)
    if trimmed := without_vacuum(image):
        trial = converged(including(data, objective, *trimmed, is_fitted=True))
        run = run if trainer.wins(run, trial, share=0) else trial
    if run is attempt.run:
        return attempt
    run = dataclasses.replace(attempt.run, objective=run.objective, sums=run.sums)
    return attempt._replace(run=run, prediction=data.validate(run.objective))
