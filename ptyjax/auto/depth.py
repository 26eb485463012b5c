"""Fitting the slices of a thick specimen to its true depth."""

import dataclasses

from ..instruments.plan import without_vacuum
from ..progress import Stage
from .objectives import including
from .training import Run, Trainer

# So many rounds show where a specimen begins and ends, and as many more what trimming gains.
_ROUNDS = 2
_MOST_TRIMS = 3
# Columns of atoms that have formed gather the beam, far beyond the dose that sets their steps. So those are shortened.
_SHORTER = 0.5


def fitted_roughly(trainer: Trainer, run: Run) -> Run:
    """Take rounds of minibatches until they stall, with a thick specimen's stack at its true depth."""
    is_thick = len(run.objective.model.object) > 1
    return trainer.until_stalled(_trimmed(trainer, run) if is_thick else run, Stage.MINIBATCHES)


def _trimmed(trainer: Trainer, run: Run) -> Run:
    """Take a few rounds, and trim the vacuum off the stack, unless that sets the fit back.

    It is done early, since a strong crystal in too few of the slices converges very slowly.
    """
    run = trainer.take_rounds(run, Stage.MINIBATCHES, _ROUNDS)
    for _ in range(_MOST_TRIMS):
        objective, image = trainer.data.settled(run.objective)
        if not (filled := without_vacuum(image)):
            break
        thinner = including(trainer.data, objective, *filled, is_fitted=True)
        trial = trainer.take_rounds(run.on(thinner), Stage.MINIBATCHES, _ROUNDS)
        if trainer.wins(run, trial, share=0):
            break
        run = dataclasses.replace(trial, rate=min(trial.rate, _SHORTER))
    return run
