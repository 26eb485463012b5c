"""Frames in a TIFF file."""

import contextlib
import logging
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from .numpy_files import MOST_UNPACKED

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_WHITE_IS_ZERO = 0


class TiffStack:
    """An array-like of a file's one series, or of its pages if they were appended one by one."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        try:
            self._open(path, stack)
        except InputError:
            raise
        except Exception:  # A camera's comment can look like tifffile's own note of a shape.
            self._open(path, stack, is_shaped=False)
        self._whole: np.ndarray | None = None

    def _open(self, path: Path, stack: contextlib.ExitStack, **flags: Any) -> None:
        import tifffile

        with _strictly():
            self._file = stack.enter_context(tifffile.TiffFile(path, **flags))
            series: Any = self._file.series[0]
            self._pages = _pages_of_frames(self._file)
            self.dtype = np.dtype(series.dtype)
            if self._pages is None:
                self.shape = tuple(series.shape)
                first = series.keyframe
            else:
                first = self._file.pages[self._pages[0]]
                self.shape = (len(self._pages), *first.shape)
                self.dtype = np.dtype(first.dtype)
            self._white = _white_level(self._file, first)

    def __getitem__(self, index: Any) -> np.ndarray:
        if math.prod(self.shape) * self.dtype.itemsize > MOST_UNPACKED + self._file.filehandle.size:
            raise InputError(f"unpacks to more than the limit of {MOST_UNPACKED >> 30} GiB")
        with _strictly():
            values = self._stored(index)
        return values if self._white is None else self._white - values

    def _stored(self, index: Any) -> np.ndarray:
        if self._pages is None:
            if self._whole is None:
                self._whole = self._file.series[0].asarray(out="memmap" if len(self.shape) > 2 else None)
            return self._whole[index]
        first, *rest = index if isinstance(index, tuple) else (index,)
        chosen = np.array(self._pages)[first]
        frames = np.stack([self._frame(int(number)) for number in np.ravel(chosen)])
        return frames.reshape(np.shape(chosen) + self.shape[1:])[(slice(None),) * np.ndim(chosen) + tuple(rest)]

    def _frame(self, number: int) -> np.ndarray:
        page: Any = self._file.pages[number]
        if (page.shape, page.dtype) != (self.shape[1:], self.dtype):
            raise InputError(f"frame {number} is {page.dtype} {page.shape}, not {self.dtype} {self.shape[1:]}")
        return page.asarray()


def _pages_of_frames(file: Any) -> list[int] | None:
    """The numbers of the pages that are no thumbnails, or None if the first series is just those."""
    series = file.series[0]
    pages = file.pages
    if len(file.series) == 1 and series.size >= len(pages) * math.prod(pages[0].shape):
        return None
    described = [page.aspage() for page in pages]
    largest = max((page.imagelength, page.imagewidth) for page in described)
    at_ends = (0, len(described) - 1)

    def is_thumbnail(number: int, page: Any) -> bool:
        """Not every camera marks it as such. Any other page of another shape is an error."""
        is_small = 2 * page.imagelength <= largest[0] and 2 * page.imagewidth <= largest[1]
        return page.is_reduced or (is_small and number in at_ends)

    frames = [number for number, page in enumerate(described) if not is_thumbnail(number, page)]
    is_first_series = [page.index for page in series.pages if page is not None] == frames
    return None if is_first_series else frames


def _white_level(file: Any, page: Any) -> np.generic | None:
    """If the file stores white as zero, the value that stands for black.

    ImageJ sets that tag for an inverted colour table, and tifffile for a mask. Neither changes the values.
    """
    if page.photometric != _WHITE_IS_ZERO or file.is_imagej or page.dtype == bool:
        return None
    if page.dtype.kind != "u":
        raise InputError(f"stores white as zero, which for {page.dtype} leaves the counts unknown: save black as zero")
    return page.dtype.type(2**page.bitspersample - 1)


@contextlib.contextmanager
def _strictly() -> Iterator[None]:
    """tifffile logs damage and reads on, with frames missing or zeroed. Make that an error."""
    complaints: list[logging.LogRecord] = []
    logger = logging.getLogger("tifffile")

    def keep(record: logging.LogRecord) -> bool:
        complaints.append(record)
        return False

    logger.addFilter(keep)
    try:
        yield
    finally:
        logger.removeFilter(keep)
    for record in complaints:
        if record.levelno >= logging.ERROR or re.search("invalid|corrupt|missing|failed", record.getMessage()):
            raise ValueError(record.getMessage())
