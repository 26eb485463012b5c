"""A thick crystal that scatters electrons beyond the detector's edge.

The fit is of *widened* frames, whose outer pixels count as bad, so it needs nothing but the kernel. Its result has the
effect `Overspill`, and predicts the frames as they were measured.
"""

import math

import numpy as np

from ..data.stack import Stack, as_stack
from ..errors import InputError
from ..instruments import widening
from ..instruments.instrument import Request
from ..model.effect import has_users_code
from ..model.optics import resampled
from ..numerics.arrays import is_eager
from ..numerics.elementary import fast_length
from ..progress import Listener, with_snapshots
from ..result.narrowing import has_overspill
from ..result.result import Result
from ..solvers.fit_data import first_look
from ..solvers.problem import Problem, pose
from .fitting import Fit

# The far field is widened by this factor.
_WIDER = 1.25
# That pays if a pixel at the edge of a frame has so many electrons, and this share of the mean pixel's.
_BRIGHT_EDGE = 1.0
_LEAST_SHARE = 1e-3


def needs_widening(problem: Problem, request: Request, start: Result | None, is_asked: bool | None) -> bool:
    """Unless the user has said, a start's pixels are kept, and otherwise the frames of a thick specimen decide."""
    if obstacle := _obstacle(problem, request, start):
        if is_asked:
            raise InputError(f"'overspill' needs {obstacle}")
        return False
    if is_asked is not None:
        return is_asked
    if start is not None:
        return has_overspill(start)
    shows_atoms = not problem.instrument.may_wrap()  # Otherwise a bright edge is a background.
    return (request.slices or 1) > 1 and shows_atoms and _has_bright_edge(problem)


def _obstacle(problem: Problem, request: Request, start: Result | None) -> str | None:
    """A fixed probe, and the user's code, belong to the stated pixels."""
    has_own_code = bool(request.effects) or any(map(has_users_code, request.priors))
    is_free = not request.fixed_probe and problem.window_shape == problem.detector
    obstacles = {
        "a 4D-STEM cube whose voltage, semi-angle and step are known": not problem.instrument.traits.may_overspill,
        "a probe that is refined, and as wide as a frame": not is_free,
        "a fit without 'tails'": request.switches.get("tails"),
        "a fit without effects or priors of your own": has_own_code,
        "a fit outside jax.jit and jax.grad": not is_eager(problem, request, start),
    }
    return next((text for text, holds in obstacles.items() if holds), None)


def _has_bright_edge(problem: Problem) -> bool:
    seen = first_look(problem, is_traced=False).seen
    mean = np.fft.fftshift(seen.mean)
    edge = np.r_[mean[0], mean[-1], mean[:, 0], mean[:, -1]].mean()
    return bool(edge > max(_BRIGHT_EDGE * max(seen.photon, seen.read_noise), _LEAST_SHARE * mean.mean()))


def fit_widened(
    problem: Problem, request: Request, fit: Fit, start: Result | None, listener: Listener | None
) -> Result:
    """A start on the stated pixels gives only its probe."""
    scan = problem.scan
    detector = problem.detector
    wide = tuple(fast_length(math.ceil(_WIDER * side)) for side in detector)
    given = problem.given_probe
    if start is not None and has_overspill(start):
        wide = start.probe.shape[1:]
        start = widening.for_widened_frames(start, scan)
    elif start is not None:
        given = start.probe
        start = None
    probe = None if given is None else resampled(np.asarray(given), np.divide(detector, wide), wide)

    frames = as_stack(problem.stack or problem.frames)

    def read(numbers: np.ndarray) -> np.ndarray:
        return widening.widened(frames.read(numbers), scan, wide, np.nan)

    def converted(result: Result) -> Result:
        return widening.for_measured_frames(result, scan, detector)

    stack = Stack(read, (len(frames), *wide), frames.dtype).with_sample()
    posed = pose(stack, probe, widening.widened_scan(scan, detector, wide))
    return converted(fit(posed, request, start, with_snapshots(listener, converted)))
