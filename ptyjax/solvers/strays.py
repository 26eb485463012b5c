"""Leaving out the few frames that the others contradict, and putting back those that were only in the wrong place."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from ..descent.fit import Fit
from ..diagnostics.outliers import best_place, find_outliers, usual_misfit
from ..errors import some_of
from ..model.effect import rows_of
from .fits import with_light
from .job import Job
from .passes import Run, until_stalled

# A stray is put back where its misfit is within this many times the usual one.
_FITS = 3.0
# It stays out only if, left out, it is predicted with at least this share of the mean frame's misfit.
_UNPREDICTED = 0.25
# The search for one frame's place looks at this many pixels of frames, and is made for this many frames at most.
_SEARCH, _MOST_SOUGHT = 2**25, 12


def mend(job: Job, run: Run) -> tuple[Run, tuple[str, ...]]:
    """The fit, and what became of its strays, in words. Frames count from 0."""
    count, positions = len(job.chosen), job.setting.scan.positions
    strays = find_outliers(run.sums[:count, 1], positions)
    if (
        job.setting.scan.periodic
        or job.instrument.rings()
        or not len(strays)
        or run.sums[:, 1].sum() < 1e-6 * run.sums[:, 2].sum()
    ):
        return run, ()
    light = np.array(run.fit.geometry.light)
    without = with_light(run.fit, light * ~np.isin(np.arange(len(light)), strays))
    run = until_stalled(job, run._replace(fit=without), "checking frames")
    image, usual = job.image(run.fit), usual_misfit(run.sums[:count, 1])
    fit, left_out, moved = image.fit, list[int](), list[int]()
    for rank, frame in enumerate(strays.tolist()):
        roots = np.sqrt(job.frames.stack[frame].clip(0))

        def misfits_at(places: np.ndarray, frame: int = frame, roots: np.ndarray = roots) -> np.ndarray:
            return _misfits(job, image.fit, frame, places - image.positions[frame], roots)

        here = misfits_at(image.positions[[frame]])[0]
        if here < max(_FITS * usual, _UNPREDICTED * np.nansum((roots - np.sqrt(job.seen.mean)) ** 2)):
            continue
        most, fractions = max(_SEARCH // roots.size, 64), fit.geometry.shifts is not None
        misfit, place = (
            best_place(misfits_at, image.positions, frame, most, fractions) if rank < _MOST_SOUGHT else (here, 0)
        )
        if misfit > _FITS * usual:
            left_out.append(frame)
        else:
            moves = np.outer(np.arange(len(light)) == frame, place - image.positions[frame])
            fit, moved = _moved(fit, np.arange(len(light)), moves), [*moved, frame]
    fates = {"left out: the others contradict them": left_out, "moved to where they fit": moved}
    fit = with_light(fit, light * ~np.isin(np.arange(len(light)), left_out))
    return run._replace(fit=fit), tuple(
        f"frame(s) {some_of(frames)} {fate}" for fate, frames in fates.items() if frames
    )


def _moved(fit: Fit, rows: np.ndarray, moves: Float[np.ndarray, "frames axes"]) -> Fit:
    """With these rows in place of its own, each moved."""
    geometry, whole = fit.geometry, np.round(moves)[:, None]
    shifts = (
        None
        if geometry.shifts is None
        else (geometry.shifts[rows] + moves[:, None] - whole).astype(geometry.shifts.dtype)
    )
    geometry = dataclasses.replace(geometry, corners=geometry.corners[rows] + whole.astype(np.int32), shifts=shifts)
    return fit._replace(geometry=geometry).with_estimate(effects=tuple(rows_of(e, rows) for e in fit.estimate.effects))


def _misfits(job: Job, fit: Fit, frame: int, moves: Float[np.ndarray, "n axes"], roots: np.ndarray) -> np.ndarray:
    room, found = len(fit.geometry.light), []
    for some in np.array_split(moves, -(-len(moves) // min(room, 256))):
        copies = jax.device_put(_moved(fit, np.full(room, frame), np.resize(some, (room, moves.shape[1]))))
        found.append(
            np.nansum(
                (np.sqrt(job.predicted(copies, np.arange(len(some)))) - roots).reshape(len(some), -1) ** 2, axis=1
            )
        )
    return np.concatenate(found)
