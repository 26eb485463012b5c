"""Going on from an earlier result or a checkpoint."""

import dataclasses

import jax
import numpy as np

from ..descent.fit import Fit, places_of
from ..errors import InputError
from ..model.optics import resampled
from ..numerics.compiling import on_device
from .fits import earlier_fit, with_effect
from .job import Job
from .on_frames import Attempt, follow_short_lags
from .passes import Run, take_round, until_stalled
from .problem import Problem
from .progress import NO_PROBE
from .result import Result, narrowed


def suited_start(problem: Problem, start: Result, keeps_probe: bool) -> tuple[Problem, Result | None]:
    """Refuse a start that belongs to another scan. Of one from cropped or binned frames, the probe is used."""
    if not isinstance(start, Result):
        raise InputError(f"'start' must be an earlier Result, not {type(start).__name__}")
    own = narrowed(start)
    if own._detector != problem.detector and (zooms := _zooms(own, problem)) is not None:
        probe = on_device(resampled(np.asarray(own.probe), zooms, problem.window_shape).astype(problem.probe.dtype))
        return problem if keeps_probe else dataclasses.replace(problem, probe=probe, has_probe=True), None
    pairs = {
        "positions": (own.positions.shape, problem.scan.positions.shape),
        "probe": (own.probe.shape[1:], problem.window_shape),
        "frames": (own._detector, problem.detector),
        "object": (own.object.shape, own.object.shape if own._moved else problem.shape),
    }
    for name, (theirs, ours) in pairs.items():
        if theirs != ours:
            raise InputError(f"'start' is of another scan: its {name} had shape {theirs}, and this one's {ours}")
    return problem, None if start._stages_left == NO_PROBE else start


def _zooms(start: Result, problem: Problem) -> np.ndarray | None:
    """The scan's pixel over that of a start with the same positions, or None if they are others."""
    if start.positions.shape != problem.scan.positions.shape or problem.scan.periodic:
        return None
    theirs, ours = (places - places.mean(axis=0) for places in (np.asarray(start.positions), problem.scan.positions))
    zooms = (np.sum(theirs * ours, axis=0) + 1e-9) / (np.sum(ours**2, axis=0) + 1e-9)
    return zooms if np.linalg.norm(theirs - zooms * ours) < 0.2 * np.linalg.norm(theirs) and zooms.min() > 0 else None


def resumed_fit(job: Job, earlier: Result) -> tuple[Job, Fit]:
    """At the earlier positions, with every effect that is asked for."""
    if earlier._moved and not job.is_traced:
        job = job.at(np.asarray(earlier.positions, float))
    fit, lacking = earlier_fit(job, earlier)
    if earlier._moved and (shifts := jax.device_get(job.call(places_of, fit)[0])) is not None:
        # The earlier positions include what the effects add.
        positions = (jax.device_get(earlier.positions) + np.array([part.start for part in job.setting.scanned]))[
            job.numbers, None
        ]
        base = 0 if fit.geometry.shifts is None else fit.geometry.shifts
        base = (base + positions - fit.geometry.corners - shifts).astype(shifts.dtype)
        fit = fit._replace(geometry=dataclasses.replace(fit.geometry, shifts=base))
    for effect in lacking:
        fit = with_effect(job, fit, effect)
    return job, fit


def resumed_attempt(job: Job, earlier: Result) -> Attempt:
    """Its first pass only measures. Later ones write over what the earlier fit learnt from the held-out frames."""
    job, fit = resumed_fit(job, earlier)
    if earlier._stages_left:
        run = follow_short_lags(job, fit, earlier._stages_left)
    else:
        run = take_round(job, Run(fit, rate=0.0, rounds=1), "resuming", 1)._replace(rate=1.0)
    run = until_stalled(job, run, "small batches")
    words = (job.instrument.orientation_words(job.orientation),) if job.orientation else ()
    return Attempt(job, run, job.predicts(run.fit), words)
