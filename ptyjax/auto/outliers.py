"""Step 4: leave out the few frames that the others contradict, and put back those that only had a wrong position."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Float, Int

from ..diagnostics.outliers import best_position, find_outliers, usual_misfit
from ..diagnostics.verdict import EXACT_FIT
from ..errors import some_of
from ..model.model import Model, with_rows
from ..optimize.leaves.objective import ModelObjective
from ..optimize.objective import residual_of
from ..progress import Stage
from ..solvers.fit_data import FitData
from .training import Run, Trainer

# An outlier is put back where its misfit is within this many times the usual one.
_FITS = 3.0
# It stays out only if, left out, it is predicted with at least this share of the mean frame's misfit.
_UNPREDICTED = 0.25
# The search for one frame's position looks at this many pixels of frames.
_SEARCHED_PIXELS = 2**25
# It is made for this many frames at most.
_MOST_SOUGHT = 12
# Positions are tried this many at a time.
_AT_ONCE = 256
_FRAMES = "frame(s)"


def mend_outliers(trainer: Trainer, run: Run) -> tuple[Run, tuple[str, ...]]:
    """The fit, and what became of its outliers, in words. Frames count from 0."""
    data = trainer.data
    sums = np.asarray(run.sums)
    outliers = find_outliers(sums[: len(data), 1], data.setting.scan.positions)
    is_exact = residual_of(sums) < EXACT_FIT
    if data.stated.periodic or data.traits.reciprocal or is_exact or not len(outliers):
        return run, ()

    active = np.asarray(run.objective.active)
    rows = np.arange(len(active))
    run = trainer.until_stalled(run.on(run.objective.replace(active=active & ~np.isin(rows, outliers))), Stage.OUTLIERS)
    objective, image = data.settled(run.objective)
    positions = np.asarray(image.positions)
    usual = usual_misfit(np.asarray(run.sums)[: len(data), 1])
    moves = np.zeros((len(rows), objective.model.axes))
    left_out = []
    moved = []
    for rank, frame in enumerate(outliers.tolist()):
        roots = np.sqrt(np.asarray(data.frames.stack[frame]).clip(0))
        misfits_at = functools.partial(_misfits_at, data, objective, frame, positions[frame], roots)
        misfit = misfits_at(positions[[frame]])[0]
        position = positions[frame]
        if misfit < max(_FITS * usual, _UNPREDICTED * np.nansum((roots - np.sqrt(data.seen.mean)) ** 2)):
            continue
        if rank < _MOST_SOUGHT:
            most = max(_SEARCHED_PIXELS // roots.size, 64)
            misfit, position = best_position(misfits_at, positions, frame, most, objective.model.positions is not None)
        if misfit > _FITS * usual:
            left_out.append(frame)
        else:
            moves[frame] = position - positions[frame]
            moved.append(frame)

    mended = objective.replace(model=_moved(objective.model, rows, moves), active=active & ~np.isin(rows, left_out))
    fates = {"left out: the others contradict them": left_out, "moved to where they fit": moved}
    words = tuple(f"{_FRAMES} {some_of(frames)} {fate}" for fate, frames in fates.items() if frames)
    return dataclasses.replace(run, objective=mended), words


def fates_in(choices: tuple[str, ...]) -> tuple[str, ...]:
    """What `mend_outliers` has said, picked out of a result's choices."""
    return tuple(words for words in choices if words.startswith(_FRAMES))


def _moved(model: Model, rows: Int[np.ndarray, " frames"], moves: Float[np.ndarray, "frames axes"]) -> Model:
    """The model with these rows for its own, each moved."""
    model = with_rows(model, rows)
    positions = None if model.positions is None else (model.positions + moves[:, None]).astype(model.real_type)
    return model.replace(corners=model.corners + np.round(moves)[:, None].astype(np.int32), positions=positions)


def _misfits_at(
    data: FitData,
    objective: ModelObjective,
    frame: int,
    present: Float[np.ndarray, " axes"],
    roots: Float[np.ndarray, "*detector"],
    positions: Float[np.ndarray, "n axes"],
) -> Float[np.ndarray, " n"]:
    """Those of one frame, whose counts have these square roots, if it were at each of some positions."""
    capacity = len(objective.active)
    misfits = []
    for some in np.array_split(positions - present, -(-len(positions) // min(capacity, _AT_ONCE))):
        copies = _moved(objective.model, np.full(capacity, frame), np.resize(some, (capacity, len(present))))
        expected = data.validator(objective.replace(model=jax.device_put(copies))).predicted(np.arange(len(some)))
        misfits.append(np.nansum((np.sqrt(expected) - roots).reshape(len(some), -1) ** 2, axis=1))
    return np.concatenate(misfits)
