"""Step 2: choose between an image and its conjugate twin, which fits as well. See `instruments/signs.py`."""

import dataclasses

import numpy as np

from ..instruments.instrument import Start
from ..instruments.signs import SignVerdict
from ..optimize.leaves.objective import ModelObjective
from ..progress import Stage
from .starts import Attempt, Starter


def sign_verdict(starter: Starter, attempt: Attempt, objective: ModelObjective) -> SignVerdict:
    """The instrument's, on a fit that has come from this attempt.

    A fixed probe fits only one twin. An image that misses the frames shows nothing of either.
    """
    if not starter.plan.free_probe or not attempt.prediction.convinces:
        return SignVerdict()
    data = attempt.trainer.data
    fits_given_probe = attempt.start.is_given if attempt.start else starter.given_probe is not None
    return starter.instrument.sign_verdict(data.image(objective), data.stated, data.orientation, fits_given_probe)


def twin_of(starter: Starter, attempt: Attempt, objective: ModelObjective) -> Attempt:
    """An attempt from the twin of the probe that a fit has come to."""
    return starter.attempt_from(_start_at(starter, attempt, objective).twin())


def right_twin_of_stack(starter: Starter, attempt: Attempt) -> tuple[Attempt, str]:
    """A fit of slices or its twin, and why its sign may still be wrong.

    Only a strong, thick specimen fits one twin better. Any other is judged by a fit without slices, which shows what
    absorbs.
    """
    if sign_verdict(starter, attempt, attempt.run.objective) == SignVerdict():
        return attempt, ""
    twin = twin_of(starter, attempt, attempt.run.objective)
    verdict = SignVerdict()
    if not attempt.trainer.wins(attempt.run, twin.run):
        thin = dataclasses.replace(starter, plan=dataclasses.replace(starter.plan, stacks=()))
        flat = thin.attempt_from(_start_at(starter, attempt, attempt.run.objective))
        judged = flat if flat.prediction.convinces else attempt
        verdict = sign_verdict(starter, judged, judged.run.objective)
    best = twin if verdict.is_conjugate else attempt
    best.trainer.go_back_to(best.run, Stage.MINIBATCHES)
    return best, "" if verdict.is_conjugate else verdict.warning


def _start_at(starter: Starter, attempt: Attempt, objective: ModelObjective) -> Start:
    data = attempt.trainer.data
    start = attempt.start or Start(np.asarray(objective.model.probe)[: starter.plan.modes], data.orientation)
    return starter.with_fitted_probe(start, data, objective)
