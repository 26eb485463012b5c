"""Reading frames a few at a time, and finding the pixels that hold no measurement."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.stack import frames_in_a_chunk
from ...errors import InputError
from ..containers.store import Store, reading

# Unwanted frames of up to this many pixels are read and dropped, which is faster than asking twice.
_LONGEST_SKIP = 2**16
# So many photons never fail to come by chance. A wider share of the detector may be dark because the beam is.
_SURELY_LIT = 30
_WIDEST_GAP = 0.25
# Detectors and their software mark a dead pixel with one of these, whatever type it is then stored in.
_MARKS = np.array([2**16 - 1, 2**31 - 1, 2**32 - 1], np.float32)


@dataclasses.dataclass(frozen=True)
class FrameSource:
    """A stored array, seen as a list of frames."""

    store: Store
    key: str
    scan_shape: tuple[int, ...]
    detector: tuple[int, ...]
    last: bool
    """Whether the scan's axes come last, as is usual in MATLAB."""
    backwards: bool = False
    """Whether the first of the stored scan's axes runs fastest. `scan_shape` then lists them in reverse."""

    @property
    def count(self) -> int:
        return math.prod(self.scan_shape)

    def chunks(self, chosen: Int[np.ndarray, " frames"], dtype: np.dtype) -> Iterator[Float[np.ndarray, "n *detector"]]:
        """The chosen frames, in rising order, as floats with NaN for infinity and for the type's maximum."""
        row = self.scan_shape[-1]
        size = frames_in_a_chunk(self.detector)
        apart = (np.diff(chosen) - 1) * math.prod(self.detector) > _LONGEST_SKIP
        apart |= np.diff(chosen // row * row + chosen % row // size) > 0
        for part in np.split(chosen, np.flatnonzero(apart) + 1):
            *outer, start = (int(v) for v in np.unravel_index(part[0], self.scan_shape))
            index = (*outer, slice(start, start + int(part[-1] - part[0]) + 1))
            index = index[::-1] if self.backwards else index
            with reading(f"'{self.key}'"):
                source = self.store.arrays[self.key].source()  # A mapped file's pages are let go with each chunk.
                raw = np.asarray(source[(*[slice(None)] * len(self.detector), *index) if self.last else index])
                raw = np.moveaxis(raw, -1, 0) if self.last else raw
                raw = raw if len(raw) == len(part) else raw[part - part[0]]
                limit = (np.finfo if raw.dtype.kind == "f" else np.iinfo)(raw.dtype).max
                values = raw.astype(dtype)
                values[(raw == limit) | np.isinf(values) if raw.dtype.kind == "f" else raw == limit] = np.nan
            yield values


def frame_source(store: Store, key: str, axes: int, count: int | None, frame_axis: str | None) -> FrameSource:
    """Tell the scan's axes from the detector's, given the number of positions if that is known."""
    store.has(key)
    stored = store.arrays[key]
    if stored.dtype.kind not in "uif":
        raise InputError(f"'{key}' must hold real numbers, not {stored.dtype}")
    if len(stored.shape) <= axes or not math.prod(stored.shape):
        raise InputError(f"'{key}' has shape {stored.shape}, but needs a list of frames that have {axes} axes")
    first = FrameSource(store, key, stored.shape[:-axes], stored.shape[-axes:], False)
    last = FrameSource(store, key, stored.shape[axes:], stored.shape[:axes], True)
    if frame_axis is not None:
        fitting = [first if frame_axis == "first" else last]
    elif store.kind != "matlab":
        fitting = [first]
    else:
        fitting = [option for option in (first, last) if count in (None, option.count)] or [last]
    if len(fitting) > 1:
        raise InputError(f"'{key}' of shape {stored.shape} can be read two ways: give --frame-axis first or last")
    if fitting[0].count != count == last.count:
        raise InputError(
            f"'{key}' has {first.count} frames, but 'positions' has {count}. If the frames' axis is the last, give "
            "--frame-axis last"
        )
    return fitting[0]


@dataclasses.dataclass(frozen=True)
class Faults:
    """Which values of a scan are marks, not counts."""

    dead: Bool[np.ndarray, "*detector"]
    """The pixels that hold a mark in every frame."""
    minus_one: bool
    """Whether a stray −1 is a mark too."""


def find_faults(sample: Float[np.ndarray, "frames *detector"]) -> Faults:
    """Negative counts are read noise and must stay, unless a pixel is stuck at one, or −1 is the only one there is."""
    lit = (sample > 0).any(axis=tuple(range(1, sample.ndim)))
    sample = sample[lit] if lit.any() and not lit.all() else sample
    first = sample[0]
    stuck = (sample == first).all(axis=0) & ((first < 0) | np.isin(first.astype(np.float32), _MARKS))
    dead = np.isnan(sample).all(axis=0) | (stuck & ((len(sample) > 3) | (first == -1)))
    if not (sample < 0).any():
        return Faults(dead, True)
    live = sample[:, ~dead]
    negative = live < 0
    zero = live == 0
    level = np.nan_to_num(live).mean(axis=0)
    # Read noise that reaches −1 does so often, but less often than 0, and in the same dark pixels.
    brighter = np.sum(negative * level) * zero.sum() > 3 * np.sum(zero * (level + 1)) * negative.sum()
    unlike_noise = brighter or not 0.02 * zero.sum() < negative.sum() < zero.sum()
    return Faults(dead, bool((live[negative] == -1).all() and unlike_noise))


def find_gaps(sample: Float[np.ndarray, "frames *detector"]) -> Bool[np.ndarray, "*detector"]:
    """The pixels that are zero in every frame, and lie between two that are too bright for chance; or their lines."""
    zero = ~sample.any(axis=0)
    if sample.ndim != 3 or not zero.any() or zero.all():
        return np.zeros(sample.shape[1:], bool)
    photons = np.nansum(sample, axis=0) / np.min(sample, where=sample > 0, initial=np.inf)

    def between(zero: Any, photons: np.ndarray) -> np.ndarray:
        """Along the first axis."""
        indices = np.arange(len(zero)).reshape(-1, *[1] * (zero.ndim - 1))
        before = np.maximum.accumulate(np.where(zero, 0, indices))
        after = np.minimum.accumulate(np.where(zero, len(zero) - 1, indices)[::-1])[::-1]
        sides = [np.take_along_axis(photons, ends, 0) for ends in (before, after)]
        return zero & (np.minimum(*sides) > _SURELY_LIT) & (after - before < _WIDEST_GAP * len(zero))

    def along(zero: Any, photons: np.ndarray) -> np.ndarray:
        return between(zero, photons) | between(zero.all(axis=1), photons.sum(axis=1))[:, None]

    return along(zero, photons) | along(zero.T, photons.T).T
