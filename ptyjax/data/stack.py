"""Frames that stay where they are stored, and are read a few at a time."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ..errors import InputError

# The most that is read into memory at once.
MOST_BYTES = 2**33
# A sample has about this many pixels, but no fewer frames than this.
_SAMPLE_PIXELS = 2**22
_SAMPLE_FRAMES = 64
# Frames are read and converted this many pixels at a time.
_CHUNK_PIXELS = 2**22


def require_size(what: str, shape: tuple[int, ...], dtype: np.dtype, advice: str = "") -> None:
    """Refuse an array that is too large to hold, before anything is allocated."""
    size = math.prod(shape) * dtype.itemsize
    if size > MOST_BYTES:
        raise InputError(
            f"{what} of shape {shape} needs {size / 2**30:.3g} GiB, above the limit of {MOST_BYTES >> 30}{advice}"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Stack:
    """A read-only array of frames. An index along its first axis reads those frames, and `np.asarray` reads all."""

    read: Callable[[Int[np.ndarray, " n"]], Float[np.ndarray, "n *detector"]]
    """Takes frame numbers in rising order."""
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Float[np.ndarray, "..."]:
        first, *rest = index if isinstance(index, tuple) else (index,)
        wanted = np.arange(len(self))[first]
        distinct, order = np.unique(wanted, return_inverse=True)
        require_size("'intensities'", (wanted.size, *self.shape[1:]), self.dtype, ": use --crop, --bin or --frames")
        frames = self.read(distinct) if len(distinct) else np.empty((0, *self.shape[1:]), self.dtype)
        frames = frames if np.array_equal(distinct, wanted) else frames[order.reshape(wanted.shape)]
        return frames[*([first] if first is ... else [slice(None)] * wanted.ndim), *rest]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Float[np.ndarray, "frames *detector"]:
        return np.asarray(self[:], dtype)

    def astype(self, dtype: np.dtype) -> "Stack":
        """The frames in another type, still unread."""
        return self if dtype == self.dtype else Stack(lambda some: self.read(some).astype(dtype), self.shape, dtype)

    def pick(self, chosen: Int[np.ndarray, " chosen"]) -> "Stack":
        """The frames with these rising numbers, still unread."""
        return Stack(lambda some: self.read(chosen[some]), (len(chosen), *self.shape[1:]), self.dtype)

    def with_sample(self, frames: Float[np.ndarray, "some *detector"] | None = None) -> "Stack":
        """The same stack, with the frames of `sample_of` kept in memory. They are read now, unless they are given."""
        numbers = sample_of(self.shape)
        kept = self[numbers] if frames is None else frames
        return Stack(
            lambda some: kept.copy() if np.array_equal(some, numbers) else self.read(some), self.shape, self.dtype
        )


def as_stack(frames: Any) -> Stack:
    """A view of frames that may be in memory already."""
    if isinstance(frames, Stack):
        return frames
    values = np.asarray(frames)
    return Stack(values.__getitem__, values.shape, values.dtype)


def sample_of(shape: tuple[int, ...], fewest: int = _SAMPLE_FRAMES) -> Int[np.ndarray, " some"]:
    """The numbers of enough frames to stand for a scan. They are random, since a stride may follow a column."""
    count = min(shape[0], max(fewest, _SAMPLE_PIXELS // math.prod(shape[1:])))
    return np.sort(np.random.default_rng(0).choice(shape[0], count, replace=False))


def frames_in_a_chunk(detector: tuple[int, ...]) -> int:
    """How many frames of this shape to handle at a time."""
    return max(1, _CHUNK_PIXELS // math.prod(detector))


def in_chunks(frames: Stack | Float[np.ndarray, "frames *detector"]) -> Iterator[Float[np.ndarray, "n *detector"]]:
    """All frames in order, a few at a time."""
    step = frames_in_a_chunk(frames.shape[1:])
    return (frames[start : start + step] for start in range(0, len(frames), step))
