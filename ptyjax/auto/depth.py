"""Fitting the slices of a thick specimen to its true depth."""

from ..instruments.plan import without_vacuum
from ..progress import Stage
from .objectives import including
from .training import Run, Trainer

# So many rounds show where a specimen begins and ends, and as many more what trimming gains.
_ROUNDS = 2
_MOST_TRIMS = 3


def with_true_depth(trainer: Trainer, run: Run) -> Run:
    """A run's first rounds, after which the vacuum is trimmed off its stack, unless that sets it back.

    It is done early, since a strong crystal in too few of the slices converges very slowly.
    """
    run = trainer.take_rounds(run, Stage.MINIBATCHES, _ROUNDS)
    for _ in range(_MOST_TRIMS):
        objective, image = trainer.data.settled(run.objective)
        if not (trimmed := without_vacuum(image)):
            break
        thinner = including(trainer.data, objective, *trimmed, is_fitted=True)
        trial = trainer.take_rounds(run.on(thinner), Stage.MINIBATCHES, _ROUNDS)
        if trainer.wins(run, trial, share=0):
            break
        run = trial
    return run
