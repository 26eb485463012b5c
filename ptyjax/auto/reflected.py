"""A scan in reflection, at nearly the cost of one in transmission.

Bending the model onto the detector takes several times as long as the rest of a pass. So the start, the effects and the
angle are found from *straightened* frames, which are resampled as they are read. Their noise is no longer Poisson's,
so the last passes bend the model, and fit the counts as they were measured.
"""

import dataclasses

import numpy as np

from ..data.devices import from_first_process
from ..data.stack import Stack, as_stack, sample_of
from ..instruments.beamline import straightening
from ..instruments.instrument import Request
from ..model.scan import with_positions
from ..numerics.arrays import is_concrete
from ..progress import Listener, with_snapshots
from ..result.narrowing import narrowed
from ..result.result import Result, as_moved, is_finite, modes_of, with_layout
from ..solvers.fit_data import FirstLook, first_look
from ..solvers.problem import Problem, pose
from .fitting import Fit, first_residual, last_passes

# The other side is fitted too if a short fit of it leaves less than this share of the first side's residual.
_OTHER_SIDE = 0.97
# The frames are straightened anew if the angle's cosine has changed by more than this share, so many times at most.
_FAR_OFF = 0.08
_MOST_REPEATS = 2


def can_straighten(problem: Problem, request: Request) -> bool:
    """A probe that is fixed, and the user's effects, belong to the stated grid and to the detector."""
    is_reflected = straightening.reflection_of(problem.scan) is not None
    return is_reflected and not (request.fixed_probe or request.effects)


def as_fitted(problem: Problem, result: Result) -> Problem:
    """In reflection, with the pixel of a result, which follows from the angle that it has found."""
    angle = straightening.angle_of(result) if is_concrete(result) else None
    if angle is None or straightening.reflection_of(problem.scan) is None:
        return problem
    return dataclasses.replace(problem, scan=straightening.at_angle(problem.scan, angle))


def fit_reflected(
    problem: Problem, request: Request, fit: Fit, start: Result | None, listener: Listener | None
) -> Result:
    """Find the side of the surface and the angle, and finish on the frames themselves."""
    straight = _Straightener(problem, first_look(problem, is_traced=False), request, fit, listener)
    rough = straight.best_fit(start)
    if not is_finite(rough):
        return rough
    return as_moved(last_passes(as_fitted(problem, rough), request._replace(modes=modes_of(rough)), rough, listener))


@dataclasses.dataclass(frozen=True)
class _Straightener:
    """It fits straightened frames. Its results are of the frames themselves, at the angle that each has found."""

    problem: Problem
    look: FirstLook
    request: Request
    fit: Fit
    listener: Listener | None

    def best_fit(self, start: Result | None) -> Result:
        """A start in transmission is of no use. A checkpoint may be of the wrong side, which is checked in any case."""
        angle = None if start is None else straightening.angle_of(start)
        if angle is None:
            start = None
            angle = straightening.angle_on_likelier_side(self.problem.scan, self.look.seen.mean)
        rough = self.fit_at(angle, start)
        if is_finite(rough) and self._short_fit(-angle, rough) < _OTHER_SIDE * self._short_fit(angle, rough):
            rough = min(rough, self.fit_at(-angle), key=lambda result: float(np.asarray(result.residual)))
        for _ in range(_MOST_REPEATS):
            found = straightening.angle_of(rough)
            if found is None or not abs(np.cos(found) / np.cos(angle) - 1) > _FAR_OFF:
                break
            angle = found
            rough = self.fit_at(angle)
        return rough

    def fit_at(self, angle: float, start: Result | None = None) -> Result:
        scan = straightening.at_angle(self.problem.scan, angle)

        def converted(straight: Result) -> Result:
            return with_layout(straightening.for_measured_frames(scan, straight), self.problem.layout)

        request = self.request._replace(effects=(straightening.foreshortening(scan),), likelihood="amplitude")
        start = None if start is None else straightening.for_straightened_frames(scan, start)
        return converted(self.fit(self._posed(angle), request, start, with_snapshots(self.listener, converted)))

    def _posed(self, angle: float) -> Problem:
        look = self.look
        scan = straightening.at_angle(self.problem.scan, angle)
        reflection = straightening.reflection_of(scan)
        frames = as_stack(look.frames)
        assert reflection is not None

        def read(numbers: np.ndarray) -> np.ndarray:
            counts = frames.read(numbers)
            unsaturated = np.where(counts < look.seen.saturation, counts, np.nan)
            return np.asarray(look.setting.unit) * reflection.straightened(unsaturated)

        stack = Stack(read, frames.shape, frames.dtype).with_sample()
        is_unseen = np.isnan(stack[sample_of(stack.shape)]).all(axis=0)
        return pose(stack, self.problem.given_probe, straightening.in_transmission(scan, is_unseen))

    def _short_fit(self, angle: float, rough: Result) -> float:
        """The residual from a clear object, under the probe and at the positions of a fit."""
        straight = self._posed(angle)
        scan = with_positions(straight.scan, np.asarray(rough.positions, float))
        given = dataclasses.replace(straight, probe=narrowed(rough).probe[:1], has_probe=True, scan=scan)
        return float(from_first_process(np.array(first_residual(given))))
