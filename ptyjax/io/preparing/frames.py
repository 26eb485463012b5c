"""Reading frames a few at a time, and finding the pixels that hold no measurement."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from ...data.stack import frames_in_a_chunk
from ...errors import InputError
from ..containers.store import Store, Stored, in_memory, reading

# Unwanted frames of up to this many pixels are read and dropped, which is faster than asking twice.
_LONGEST_SKIP = 2**16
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
    def stored_type(self) -> np.dtype:
        return self.store.arrays[self.key].dtype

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


def has_wrapped(sample: Float[np.ndarray, "frames *detector"], stored: np.dtype) -> bool:
    """Whether unsigned counts were saved in a signed type, so that the brightest have become very negative."""
    if stored.kind != "i":
        return False
    top = np.iinfo(stored).max
    far_below = sample < -top / 4
    is_near_top = np.nan_to_num(sample).max(axis=0) > top / 2
    # Unlike a mark, they vary, and they fall where other frames come near the top.
    return len(np.unique(sample[far_below])) > 3 and bool(np.any(far_below & is_near_top))


class _Summed:
    """An array-like of the sums along one axis of another. A sum with a mark in it is NaN."""

    dtype = np.dtype(float)

    def __init__(self, whole: Stored, axis: int) -> None:
        self._whole = whole
        self._axis = axis
        self.shape = whole.shape[:axis] + whole.shape[axis + 1 :]

    def __getitem__(self, index: tuple[int, slice]) -> np.ndarray:
        row, columns = index
        raw = np.asarray(self._whole.source()[(slice(None), row, columns) if self._axis == 0 else index])
        is_mark = raw == (np.finfo if raw.dtype.kind == "f" else np.iinfo)(raw.dtype).max
        return np.where(is_mark, np.nan, raw).sum(axis=min(self._axis, 1))


def with_repeats_added(source: FrameSource, notes: list[str]) -> FrameSource:
    """A raster with a third axis of the scan, which is the shortest, has several frames at each position."""
    counts = source.scan_shape
    if len(counts) != 3 or source.last or min(counts) == 1 or sorted(counts)[0] == sorted(counts)[1]:
        return source
    axis = int(np.argmin(counts))
    if axis == 1:
        return source
    notes.append(f"the {counts[axis]} frames at each position of the raster were added up")
    summed = in_memory(_Summed(source.store.arrays[source.key], axis))
    store = dataclasses.replace(source.store, arrays={source.key: summed})
    return dataclasses.replace(source, store=store, scan_shape=summed.shape[:2])
