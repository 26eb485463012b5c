"""Frames that the others contradict: a wild exposure, or a position that was logged wrongly."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

# A frame is an outlier at this many times the misfit that is usual for it.
_OUTLIER = 6.0
# More than this share of the frames are not strays, but a sign that the model is wrong.
_MOST = 0.05
_NEIGHBOURS = 6


def usual_misfit(misfits: Float[np.ndarray, " frames"]) -> float:
    """That which nine frames in ten stay below."""
    return float(np.quantile(misfits[misfits > 0], 0.9)) if np.any(misfits > 0) else 0.0


def find_outliers(
    misfits: Float[np.ndarray, " frames"], positions: Float[np.ndarray, "frames axes"]
) -> Int[np.ndarray, " strays"]:
    """A hard part of the specimen, such as dust, raises the misfit of every frame near it. A stray is alone."""
    strays = np.flatnonzero(misfits > _OUTLIER * usual_misfit(misfits))
    if not np.isfinite(misfits).all() or len(strays) > _MOST * len(misfits):
        return strays[:0]
    nearest = (np.argsort(np.sum((positions - positions[n]) ** 2, axis=1))[: _NEIGHBOURS + 1] for n in strays)
    beside = [np.sort(misfits[near[near != n]])[-2] for n, near in zip(strays, nearest, strict=True)]
    return strays[misfits[strays] > _OUTLIER / 2 * np.array(beside)]


def best_place(
    misfits_at: Callable[[Float[np.ndarray, "n axes"]], Float[np.ndarray, " n"]],
    positions: Float[np.ndarray, "frames axes"],
    frame: int,
    most: int,
    fractions: bool,
) -> tuple[float, Float[np.ndarray, " axes"]]:
    """A stray's least misfit, and its place: of some whole pixels about it and its neighbours in time, then finer."""

    def grid(side: int) -> np.ndarray:
        return np.indices([side] * positions.shape[1]).reshape(positions.shape[1], -1).T - side // 2

    def best(places: np.ndarray) -> tuple[float, np.ndarray]:
        places = np.unique(np.clip(places, positions.min(axis=0), positions.max(axis=0)), axis=0)
        misfits = misfits_at(places)
        return float(misfits.min()), places[misfits.argmin()]

    near = positions[frame] + np.round(positions[max(frame - 1, 0) : frame + 2, None] - positions[frame])
    found = best((near + grid(int((most / 3) ** (1 / positions.shape[1])))).reshape(-1, positions.shape[1]))
    for spacing in (0.25, 0.05) if fractions else ():
        found = best(found[1] + spacing * grid(7))
    return found
