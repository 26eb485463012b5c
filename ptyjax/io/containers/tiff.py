"""Frames in one TIFF stack, or in a folder of TIFF files."""

import contextlib
import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError


class TiffStack:
    """An array-like of shape (frames, rows, columns). A folder's files count in natural order: 2 before 10."""

    def __init__(self, path: Path, stack: contextlib.ExitStack) -> None:
        import tifffile

        self._files = _tiff_files(path) if path.is_dir() else [path]
        self._stack = None
        with _strictly():
            first = stack.enter_context(tifffile.TiffFile(self._files[0]))
            series = first.series[0]
            self.dtype = np.dtype(series.dtype)
            if path.is_dir():
                self.shape = (len(self._files), *series.shape)
            elif len(first.series) > 1:  # Pages that were appended one by one.
                self._stack, self.shape = first, (len(first.pages), *first.pages[0].shape)
            else:
                self._stack, self.shape = first, tuple(series.shape)
        self._whole: np.ndarray | None = None

    def __getitem__(self, index: Any) -> np.ndarray:
        with _strictly():
            if self._stack is not None and len(self._stack.series) == 1:
                if self._whole is None:
                    self._whole = self._stack.series[0].asarray(out="memmap")
                return self._whole[index]
            first, *rest = index if isinstance(index, tuple) else (index,)
            chosen = np.arange(self.shape[0])[first]
            frames = np.stack([self._frame(int(number)) for number in np.ravel(chosen)])
            return frames.reshape(np.shape(chosen) + self.shape[1:])[(slice(None),) * np.ndim(chosen) + tuple(rest)]

    def _frame(self, number: int) -> np.ndarray:
        import tifffile

        with contextlib.ExitStack() as stack:
            name = self._files[0 if self._stack else number].name
            page: Any = self._stack.pages[number] if self._stack else None
            page = page or stack.enter_context(tifffile.TiffFile(self._files[number])).series[0]
            if (page.shape, page.dtype) != (self.shape[1:], self.dtype):
                raise InputError(
                    f"frame {number} ({name}) is {page.dtype} {page.shape}, not {self.dtype} {self.shape[1:]}"
                )
            return page.asarray()


def _tiff_files(folder: Path) -> list[Path]:
    def is_tiff(path: Path) -> bool:
        if path.name.startswith(".") or not path.is_file():
            return False
        with path.open("rb") as file:
            return path.suffix.lower() in (".tif", ".tiff") or file.read(4) in (b"II*\0", b"MM\0*")

    def natural(path: Path) -> list[Any]:
        return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", path.name)]

    files = sorted(filter(is_tiff, folder.iterdir()), key=natural)
    if not files:
        raise InputError("is a folder with no TIFF files")
    return files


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
