"""What went wrong at the detector: rows of notes, hot pixels, wild values and frames, and a closed shutter.

Light that is real shows in the pixels beside it, or in the frames beside it, since windows overlap. A fault in neither.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ...errors import some_of

# A value is wild above this many times the most that is usual there, plus this many photons.
_WILD = 8.0
_PHOTONS = 30.0
# A frame with this share of wild values is left out whole.
_WILD_FRAME = 0.1
# A hot pixel, or a row of notes, is this many times as bright as all that lies beside it.
_STANDS_OUT = 30.0
# The shutter was closed if a frame has less than this share of its neighbours' light, and they this many photons.
_CLOSED = 0.01
_ENOUGH = 500.0
_NEIGHBOURS = 6
_MOST_ROWS = 4
_FEWEST_FRAMES = 20


def _around(image: Shaped[np.ndarray, "rows columns"], border: Any = "edge") -> Shaped[np.ndarray, "9 rows columns"]:
    """Each pixel's neighbourhood of 3 × 3."""
    return np.lib.stride_tricks.sliding_window_view(np.pad(image, 1, border), image.shape).reshape(9, *image.shape)


def rows_of_counts(sample: Float[np.ndarray, "frames rows columns"]) -> slice:
    """Without the few rows at either end in which some cameras keep their notes."""
    if sample.ndim != 3 or sample.shape[1] < 4 * _MOST_ROWS:
        return slice(None)
    some = np.nan_to_num(sample[:: 1 + len(sample) // 64].astype(float))
    # Notes change from frame to frame, as a masked row does not, and most are huge, as read noise is not.
    levels = np.quantile(np.abs(some - some[:1]), 0.75, axis=(0, 2))
    least = np.min(np.abs(some), where=some != 0, initial=np.inf)
    for direction, rows in ((direction, rows) for direction in (-1, 1) for rows in range(_MOST_ROWS, 0, -1)):
        ordered = levels[::direction]
        beside = max(ordered[rows : rows + 3].max(), ordered[-3:].max(), least)
        if ordered[:rows].min() > _STANDS_OUT * max(beside, np.median(levels)):
            return slice(rows, None) if direction > 0 else slice(-rows)
    return slice(None)


@dataclasses.dataclass
class Screen:
    """Turns faults into NaN as frames are read, and remembers them."""

    limit: Float[np.ndarray, "rows columns"]
    photon: float
    usual: float
    """The counts of a usual frame."""
    hot: Bool[np.ndarray, "rows columns"]
    positions: Float[np.ndarray, "frames 2"]
    read: Callable[[Int[np.ndarray, " n"]], Float[np.ndarray, "n rows columns"]]
    """Gives frames as they are before screening."""
    found: dict[int, tuple[str, tuple]] = dataclasses.field(default_factory=dict)

    def __call__(self, frames: Float[np.ndarray, "n rows columns"], numbers: Int[np.ndarray, " n"]) -> None:
        if self.hot.any():
            frames[:, self.hot] = np.nan
        doubtful = ((frames > self.limit) | (frames < -self.limit.max())).any(axis=(1, 2))
        if self.usual > _ENOUGH * self.photon:
            doubtful |= np.sum(frames, axis=(1, 2), where=frames == frames) < _CLOSED * self.usual
        for n in np.flatnonzero(doubtful):
            if (number := int(numbers[n])) not in self.found:
                self.found[number] = self._inspect(frames[n], number)
            kind, where = self.found[number]
            frames[n][where] = 0 if kind == "closed" else np.nan

    def _inspect(self, frame: Float[np.ndarray, "rows columns"], number: int) -> tuple[str, tuple]:
        near = np.argsort(np.sum((self.positions - self.positions[number]) ** 2, axis=1), kind="stable")[
            : _NEIGHBOURS + 1
        ]
        others = np.nan_to_num(self.read(np.setdiff1d(near, number))) * ~self.hot
        totals = others.sum(axis=(1, 2), dtype=float)
        if not np.nansum(np.abs(frame)) or abs(np.nansum(frame, dtype=float)) < _CLOSED * np.median(totals):
            return "closed", (...,)
        # A neighbour that is wild itself vouches for nothing, unless several agree.
        # Bragg spots may cover much of a frame, but add no light.
        sound = (np.mean(others > self.limit, axis=(1, 2)) < _WILD_FRAME / 4) | (totals < 1.5 * self.usual)
        seen = np.maximum(np.sort(others, axis=0)[-3], np.where(sound[:, None, None], others, 0).max(axis=0))
        wild = (frame > np.maximum(self.limit, _WILD * _around(seen).max(axis=0))) | (frame < -self.limit.max())
        if wild.mean() > _WILD_FRAME:
            return "frame", (...,)
        # The fringe of a track is fainter than its core.
        return "values" if wild.any() else "", np.nonzero(_around(wild).any(axis=0))

    def notes(self) -> list[str]:
        """On the frames that have been read so far, which count from 0 as a result has them."""
        texts = {
            "values": "frame(s) {} hold wild values, such as cosmic rays leave; those pixels were left out",
            "frame": "frame(s) {} are wild throughout, and were left out",
            "closed": "frame(s) {} are dark, as with the shutter closed, and were left out",
        }
        numbers = {kind: sorted(n for n, (was, _) in self.found.items() if was == kind) for kind in texts}
        notes = [texts[kind].format(some_of(numbers[kind])) for kind in texts if numbers[kind]]
        hot = [f"({row}, {column})" for row, column in np.argwhere(self.hot)]
        if hot:
            notes.append(f"{len(hot)} hot pixel(s) were masked: {some_of(hot)}")
        return notes


def screen_for(
    sample: Float[np.ndarray, "frames rows columns"],
    positions: Float[np.ndarray, "all 2"],
    read: Callable[[Int[np.ndarray, " n"]], Float[np.ndarray, "n rows columns"]],
) -> Screen | None:
    """Learn from a sample what is usual. None if there are too few frames to say."""
    if sample.ndim != 3 or len(positions) < _FEWEST_FRAMES or len(sample) < 6:
        return None
    ordered = np.sort(np.nan_to_num(sample[:: 1 + len(sample) // 256]), axis=0)
    low, high = (ordered[int(share * (len(ordered) - 1))] for share in (0.2, 0.9))
    if not high.max() > 0:
        return None
    # What one photon gives: the least count, or read noise, or for summed or ideal frames a trace of the mean.
    tame = ordered[: int(0.9 * len(ordered))]
    noise = -np.median(ordered[len(ordered) // 20])
    photon = float(max(np.min(tame, where=tame > 0, initial=high.max()), noise, 1e-3 * high.mean()))
    beside = np.sort(np.delete(_around(high, "wrap"), 4, axis=0), axis=0)[-2]
    hot = low > _STANDS_OUT * (beside + photon)
    # If the beam itself falls on a single pixel, then real peaks are that sharp.
    centres = hot[0, 0] | hot[hot.shape[0] // 2, hot.shape[1] // 2]
    hot &= not centres and np.isnan(sample[0]).mean() < 0.5
    blind = np.isnan(sample).all(axis=0)
    hot &= _around(blind).mean(axis=0) < 0.5
    limit = _WILD * _around(high * ~hot).max(axis=0) + _PHOTONS * photon
    usual = float(np.median(np.nansum(sample[:: 1 + len(sample) // 256] * ~hot, axis=(1, 2), dtype=float)))
    return Screen(limit, photon, usual, hot, np.clip(np.nan_to_num(positions), -1e150, 1e150), read)
