"""Frames that the others contradict: a wild exposure, or a position that was logged wrongly."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

# A frame is an outlier at this many times the misfit that is usual for it.
_OUTLIER = 6.0
# More than this share of the frames are not outliers, but a sign that the model is wrong.
_MOST = 0.05
_NEIGHBOURS = 6


def usual_misfit(misfits: Float[np.ndarray, " frames"]) -> float:
    """That which nine frames in ten stay below."""
    return float(np.quantile(misfits[misfits > 0], 0.9)) if np.any(misfits > 0) else 0.0


def find_outliers(
    misfits: Float[np.ndarray, " frames"], positions: Float[np.ndarray, "frames axes"]
) -> Int[np.ndarray, " outliers"]:
    """A hard part of the specimen, such as dust, raises the misfit of every frame near it. An outlier is alone."""
    outliers = np.flatnonzero(misfits > _OUTLIER * usual_misfit(misfits))
    if not np.isfinite(misfits).all() or len(outliers) > _MOST * len(misfits):
        return outliers[:0]
    nearest = (np.argsort(np.sum((positions - positions[n]) ** 2, axis=1))[: _NEIGHBOURS + 1] for n in outliers)
    beside = [np.sort(misfits[near[near != n]])[-2] for n, near in zip(outliers, nearest, strict=True)]
    return outliers[misfits[outliers] > _OUTLIER / 2 * np.array(beside)]


def best_position(
    misfits_at: Callable[[Float[np.ndarray, "n axes"]], Float[np.ndarray, " n"]],
    positions: Float[np.ndarray, "frames axes"],
    frame: int,
    most: int,
    fractions: bool,
) -> tuple[float, Float[np.ndarray, " axes"]]:
    """An outlier's least misfit, and its position. It is sought about its own and those before and after it."""

    def grid(side: int) -> np.ndarray:
        return np.indices([side] * positions.shape[1]).reshape(positions.shape[1], -1).T - side // 2

    def best(candidates: np.ndarray) -> tuple[float, np.ndarray]:
        candidates = np.unique(np.clip(candidates, positions.min(axis=0), positions.max(axis=0)), axis=0)
        misfits = misfits_at(candidates)
        return float(misfits.min()), candidates[misfits.argmin()]

    near = positions[frame] + np.round(positions[max(frame - 1, 0) : frame + 2, None] - positions[frame])
    found = best((near + grid(int((most / 3) ** (1 / positions.shape[1])))).reshape(-1, positions.shape[1]))
    for spacing in (0.25, 0.05) if fractions else ():
        found = best(found[1] + spacing * grid(7))
    return found
