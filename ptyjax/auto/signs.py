"""Step 2: choose between an image and its conjugate twin, which fits as well. See `instruments/signs.py`."""

import numpy as np

from ..instruments.instrument import Start
from ..instruments.signs import SignVerdict
from ..optimize.leaves.objective import ModelObjective
from .starts import Attempt, Starter


def sign_verdict(starter: Starter, attempt: Attempt, objective: ModelObjective) -> SignVerdict:
    """The instrument's, on a fit that has come from this attempt.

    A fixed probe, or slices, fit only one twin. An image that misses the frames shows nothing of either.
    """
    if not starter.plan.free_probe or starter.plan.stacks or not attempt.prediction.convinces:
        return SignVerdict()
    data = attempt.trainer.data
    fits_given_probe = attempt.start.is_given if attempt.start else starter.given_probe is not None
    return starter.instrument.sign_verdict(data.image(objective), data.stated, data.orientation, fits_given_probe)


def twin_of(starter: Starter, attempt: Attempt, objective: ModelObjective) -> Attempt:
    """An attempt from the twin of the probe that a fit has come to."""
    data = attempt.trainer.data
    start = attempt.start or Start(np.asarray(objective.model.probe)[: starter.plan.modes], data.orientation)
    return starter.attempt_from(starter.with_fitted_probe(start, data, objective).twin())
