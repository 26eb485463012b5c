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


class TiffStack:
    """An array-like of a file's one series, or of its pages if they were appended one by one."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        try:
            self._open(path, stack)
        except Exception:  # A camera's comment can look like tifffile's own note of a shape.
            self._open(path, stack, is_shaped=False)
        self._whole: np.ndarray | None = None

    def _open(self, path: Path, stack: contextlib.ExitStack, **flags: Any) -> None:
        import tifffile

        with _strictly():
            self._file = stack.enter_context(tifffile.TiffFile(path, **flags))
            series, pages = self._file.series[0], self._file.pages
            self._by_page = len(self._file.series) > 1 or series.size < len(pages) * math.prod(pages[0].shape)
            self.dtype = np.dtype(series.dtype)
            self.shape = (len(pages), *pages[0].shape) if self._by_page else tuple(series.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        if math.prod(self.shape) * self.dtype.itemsize > MOST_UNPACKED + self._file.filehandle.size:
            raise InputError(f"unpacks to more than the limit of {MOST_UNPACKED >> 30} GiB")
        with _strictly():
            if not self._by_page:
                if self._whole is None:
                    self._whole = self._file.series[0].asarray(out="memmap" if len(self.shape) > 2 else None)
                return self._whole[index]
            first, *rest = index if isinstance(index, tuple) else (index,)
            chosen = np.arange(self.shape[0])[first]
            frames = np.stack([self._frame(int(number)) for number in np.ravel(chosen)])
            return frames.reshape(np.shape(chosen) + self.shape[1:])[(slice(None),) * np.ndim(chosen) + tuple(rest)]

    def _frame(self, number: int) -> np.ndarray:
        page: Any = self._file.pages[number]
        if (page.shape, page.dtype) != (self.shape[1:], self.dtype):
            raise InputError(f"frame {number} is {page.dtype} {page.shape}, not {self.dtype} {self.shape[1:]}")
        return page.asarray()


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
