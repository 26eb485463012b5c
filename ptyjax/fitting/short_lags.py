"""The way into the right basin for a strong object.

From a flat start its phase wraps under the probe, and a fit sticks. Differences of phase over a short lag do not wrap,
and a Gaussian window on the lags is a blur of the frames. So blurred frames are fitted first, by a smooth factor.
"""

import math
from typing import Any

from ..numerics.control import is_eager, scalar, when
from ..numerics.elementary import is_concrete
from .all_frames import Limits, descend
from .estimate import Estimate
from .lighting import overlap_of
from .noise_model import first_likelihood
from .scaling import Freedom
from .state import FLAT, Fit, Job, Origin, some_parts

# Above this contrast the phase may wrap.
_STRONG = 0.3
# Each stage: the lag window's width in pixels, the object's cutoff, and the most passes. They use
# L-BFGS, because steps on small batches leave tears at the dim rim of the scan, which then heal very slowly.
STAGES = ((1, 0.04, 10), (1.5, 0.08, 20), (2.5, 0.12, 20), (4, 0.16, 15))
_TOLERANCE = 3e-3
# A denser scan is thinned until this many frames share a pixel.
_ENOUGH_OVERLAP = 24


def is_strong(job: Job, origin: Origin = FLAT) -> Any:
    """Whether the fit begins with the short lags. Atoms are peaks on a flat ground, and no smooth factor helps them."""
    known = job.setting.scan._calibration
    atomic = known is not None and is_concrete(known) and known.step < known.wavelength / known.semi_angle / 1.6
    return origin.lag_stages_left > 0 and not atomic and scalar(job.survey.contrast) > _STRONG


def follow_short_lags(job: Job, whole: Fit, origin: Origin) -> Fit:
    """Take the stages that are left, if the object is strong."""

    def stages(estimate: Estimate) -> Estimate:
        some, fit = thinned(job, whole._replace(estimate=estimate))
        for left in range(origin.lag_stages_left, 0, -1):
            reach, cutoff, passes = STAGES[-left]
            fit = fit._replace(likelihood=first_likelihood(job.survey, reach).leaving_out(whole.likelihood.left_out))
            fit = descend(some, fit, "short lags", Limits(passes, _TOLERANCE), Origin(left, True), Freedom(cutoff))
        return fit.estimate

    return whole._replace(estimate=when(is_strong(job, origin), stages, whole.estimate))


def thinned(job: Job, fit: Fit, fewest_parts: int = 1) -> tuple[Job, Fit]:
    """With only as many of the frames as a rough image needs."""
    if not is_eager(fit):
        return job, fit
    return some_parts(job, fit, max(math.ceil(job.frames.parts * _ENOUGH_OVERLAP / overlap_of(fit)), fewest_parts))
