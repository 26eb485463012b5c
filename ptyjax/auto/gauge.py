"""When the instrument's gauge is applied to a fit."""

import numpy as np

from ..instruments.instrument import Instrument, Probe
from ..optimize.leaves.objective import ModelObjective
from ..solvers.fit_data import FitData


def in_gauge(data: FitData, instrument: Instrument, objective: ModelObjective, like: Probe | None) -> ModelObjective:
    """Settled, on the host, and if the probe is refined, in the instrument's gauge.

    The probe is centred `like` another, or in its window. One that moves gives slightly other frames, so more passes
    must follow that.
    """
    objective, image = data.settled(objective)
    if objective.fixed_probe or not (np.isfinite(image.model.object).all() and image.lit.any()):
        return objective
    return objective.replace(model=instrument.fix_gauge(image, like))
