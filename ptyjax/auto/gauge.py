"""When the instrument's gauge is applied to a fit."""

import numpy as np

from ..instruments.instrument import Instrument, Probe
from ..optimize.leaves.objective import ModelObjective
from ..solvers.fit_data import FitData


def in_gauge(
    data: FitData, instrument: Instrument, objective: ModelObjective, given: Probe | None, stays: bool = False
) -> ModelObjective:
    """Settled, on the host, and if the probe is refined, in the instrument's gauge.

    Unless it `stays`, the probe is centred like the given one, or in its window. That gives slightly other frames, so
    more passes must follow it.
    """
    objective, image = data.settled(objective)
    if objective.fixed_probe or not (np.isfinite(image.model.object).all() and image.lit.any()):
        return objective
    like = np.asarray(objective.model.probe) if stays else given
    return objective.replace(model=instrument.fix_gauge(image, given, like))
