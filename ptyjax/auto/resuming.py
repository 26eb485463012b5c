"""Going on from an earlier result or a checkpoint."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..errors import InputError
from ..instruments.instrument import Probe
from ..instruments.plan import Plan
from ..model.optics import resampled
from ..numerics.arrays import on_device
from ..optimize.minibatches import new_run
from ..progress import Stage
from ..result.narrowing import narrowed
from ..result.result import NO_START, Result, detector_of, resumption_of
from ..solvers.problem import Problem
from .depth import fitted_roughly
from .objectives import from_result
from .starts import Attempt
from .training import Trainer

# The positions of a result of the same scan are within this share of their spread, once they are scaled.
_SAME_POSITIONS = 0.2


def suited_start(problem: Problem, start: Result, keeps_probe: bool) -> tuple[Problem, Result | None]:
    """Refuse a start that does not suit. One from other frames, or cropped or binned ones, gives only its probe."""
    if not isinstance(start, Result):
        raise InputError(f"'start' must be an earlier Result, not {type(start).__name__}")
    own = narrowed(start)
    resumption = resumption_of(start)
    zooms = _zooms(own, problem) if detector_of(own) != problem.detector else None
    if (
        len(own.positions) != len(problem.scan.positions)
        and detector_of(own) == problem.detector
        and not problem.scan.periodic
    ):
        are_known = own.pixel_size is not None and problem.scan.pixel_size is not None
        zooms = np.divide(problem.scan.pixel_size, own.pixel_size) if are_known else np.ones(len(problem.detector))  # type: ignore[arg-type]
    if zooms is not None:
        if keeps_probe:
            return problem, None
        probe = resampled(np.asarray(own.probe), zooms, problem.window_shape).astype(problem.probe.dtype)
        return dataclasses.replace(problem, probe=on_device(probe), has_probe=True), None
    shapes = {
        "positions": (own.positions.shape, problem.scan.positions.shape),
        "probe": (own.probe.shape[1:], problem.window_shape),
        "frames": (detector_of(own), problem.detector),
        "object": (own.object.shape, own.object.shape if resumption.has_moved else problem.shape),
    }
    for name, (theirs, ours) in shapes.items():
        if theirs != ours:
            raise InputError(f"'start' is of another scan: its {name} had shape {theirs}, and this one's {ours}")
    return problem, None if resumption.stages_left == NO_START else start


def _zooms(start: Result, problem: Problem) -> Float[np.ndarray, " axes"] | None:
    """The scan's pixel over that of a start with the same positions, or None if they are others."""
    if start.positions.shape != problem.scan.positions.shape or problem.scan.periodic:
        return None
    theirs, ours = (own - own.mean(axis=0) for own in (np.asarray(start.positions), problem.scan.positions))
    zooms = (np.sum(theirs * ours, axis=0) + 1e-9) / (np.sum(ours**2, axis=0) + 1e-9)
    is_same = np.linalg.norm(theirs - zooms * ours) < _SAME_POSITIONS * np.linalg.norm(theirs)
    return zooms if is_same and zooms.min() > 0 else None


def resumed_attempt(trainer: Trainer, plan: Plan, earlier: Result, given_probe: Probe) -> Attempt:
    """Go on from a result. The first pass only measures; later ones erase what it knew of the held-out frames."""
    resumption = resumption_of(earlier)
    if resumption.has_moved:
        trainer = trainer.on(trainer.data.at(np.asarray(earlier.positions, float)))
    objective = from_result(trainer.data, plan, earlier, given_probe)
    if resumption.stages_left:
        run = new_run(trainer.with_continuation(objective, resumption.stages_left), rounds=1)
    else:
        run = trainer.validated(objective, Stage.RESUMING, passes=1)
    run = fitted_roughly(trainer, run)
    return Attempt(trainer, run, trainer.data.validate(run.objective))
