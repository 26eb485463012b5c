"""Frequency continuation: the way into the right minimum for a strong object, whose phase wraps under the probe.

Differences of phase between nearby points do not wrap, and a blur of the frames keeps only those. So blurred frames are
fitted first, by smooth fields alone, and the blur is then narrowed. Minibatches would leave tears at the scan's dim
rim.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool

from ..data.frames import Passes
from ..model.likelihood import Likelihood
from ..numerics.arrays import Values
from .full_batch import AnObjective, converge
from .objective import OnPass, Rates

STRONG_CONTRAST = 0.3
"""Above this contrast between frames, the phase may wrap."""
# For each stage: how far apart those points are, in pixels; the object's highest frequency; and the most passes.
_STAGES = np.array([(1, 0.04, 10), (1.5, 0.08, 20), (2.5, 0.12, 20), (4, 0.16, 15)])
STAGES = len(_STAGES)
_TOLERANCE = 3e-3


def from_coarse_to_fine(
    frames: Passes,
    objective: AnObjective,
    amplitudes: Likelihood,
    stages_left: int = STAGES,
    on_pass: Callable[[int], OnPass] | None = None,
    is_needed: Bool[Values, ""] | bool = True,
) -> AnObjective:
    """The objective after the last so many stages.

    Args:
        amplitudes: A likelihood that compares amplitudes.
        on_pass: It gives the listener for a stage, from how many are left.
        is_needed: If this is false, no pass is taken. It may be traced.
    """

    def fit_stage(own: AnObjective, stage: Values, listener: OnPass | None = None) -> AnObjective:
        blurred = own.replace(likelihood=amplitudes._replace(reach=stage[0]))
        smooth_only = Rates(object=0.0, probe=0.0, shared=0.0, per_frame=0.0, cutoff=stage[1])
        fitted, _ = converge(frames, blurred, _TOLERANCE, stage[2] * is_needed, smooth_only, listener)
        return fitted.replace(likelihood=own.likelihood)

    stages = _STAGES[STAGES - stages_left :].astype(objective.prior_weight.dtype)
    if frames.is_traced:
        return jax.lax.scan(lambda own, stage: (fit_stage(own, stage), None), objective, stages)[0]
    for done, stage in enumerate(stages):
        objective = fit_stage(objective, stage, on_pass(stages_left - done) if on_pass else None)
    return objective
