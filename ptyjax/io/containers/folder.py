"""Frames that lie in several files, or in several arrays, as one array."""

import contextlib
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, naming, some_of
from .store import Store, Stored
from .tiff import TIFF_MARKS

_CALIBRATION = re.compile(r"(dark|flat|flat.?field|mask|background|bg)s?(.?(frame|image|img))?[\W_]*\d*", re.IGNORECASE)


def frame_files(folder: Path) -> list[Path]:
    """A folder's TIFF files, or else its PNG, `.npy` or `.mat` files, in natural order: 2 before 10."""

    def kind(path: Path) -> str:
        with path.open("rb") as file:
            return ".tif" if path.suffix.lower() == ".tiff" or file.read(4) in TIFF_MARKS else path.suffix.lower()

    def natural(path: Path) -> list[Any]:
        return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", path.name)]

    series: dict[tuple[str, str], list[Path]] = {}
    for path in sorted(folder.iterdir(), key=natural):
        if (
            path.is_file()
            and not path.name.startswith(".")
            and (suffix := kind(path)) in (".tif", ".png", ".npy", ".mat")
        ):
            # Arrays such as positions.npy may lie beside the frames, whose names differ only in their numbers.
            series.setdefault((suffix, "" if suffix == ".tif" else re.sub(r"\d+", "", path.stem)), []).append(path)
    if not series:
        raise InputError("is a folder with no TIFF, PNG, .npy or .mat files")
    files = series.get((".tif", "")) or max(series.values(), key=len)
    return [path for path in files if not _is_calibration(path)] or files


def notes_on_others(folder: Path, frames: list[Path]) -> tuple[str, ...]:
    """Name the calibration images that lie among the frames."""
    others = set(folder.glob(f"*{frames[0].suffix}")) - set(frames)
    names = sorted(path.name for path in others if _is_calibration(path) and not path.name.startswith("."))
    advice = "to use one, give it as --dark, --flat or --mask"
    return (f"by their names these are no frames, and were left out: {some_of(names)}; {advice}",) if names else ()


def _is_calibration(path: Path) -> bool:
    """`dark.tif` and `flat_02.tif` are, but `dark_field_02.tif` is a frame."""
    return bool(_CALIBRATION.fullmatch(path.stem))


class Parts:
    """An array-like of arrays that follow one another along their first axis."""

    def __init__(self, parts: dict[str, Stored]) -> None:
        self._parts = list(parts.values())
        first = next(iter(parts.values()))
        for name, part in parts.items():
            if (part.shape[1:], part.dtype) != (first.shape[1:], first.dtype):
                raise InputError(
                    f"'{name}' is {part.dtype} {part.shape}, but the first part is {first.dtype} {first.shape}"
                )
        self._starts = np.cumsum([0, *(part.shape[0] for part in self._parts)]).tolist()
        self.shape = (self._starts[-1], *first.shape[1:])
        self.dtype = first.dtype

    def __getitem__(self, index: tuple[slice]) -> np.ndarray:
        start, stop, _ = index[0].indices(self.shape[0])
        spans = zip(self._parts, self._starts, self._starts[1:], strict=False)
        return np.concatenate([p.source()[max(start - a, 0) : stop - a] for p, a, b in spans if a < stop and start < b])


class Files:
    """An array-like with a file for each index of its first axis. A file's frame is its largest array."""

    def __init__(self, files: list[Path], opener: Callable[[Path], contextlib.AbstractContextManager[Store]]) -> None:
        self._files = files
        self._open = opener
        with naming(files[0]), opener(files[0]) as store:
            if not store.arrays:
                raise InputError("holds no array")
            self._key = max(store.arrays, key=lambda key: math.prod(store.arrays[key].shape))
            self.shape = (len(files), *store.arrays[self._key].shape)
            self.dtype = store.arrays[self._key].dtype

    def __getitem__(self, index: Any) -> np.ndarray:
        first, *rest = (slice(None),) if index is ... else index
        chosen = np.arange(self.shape[0])[first]
        frames = np.stack([self._frame(int(number)) for number in np.ravel(chosen)])
        return frames.reshape(np.shape(chosen) + self.shape[1:])[(slice(None),) * np.ndim(chosen) + tuple(rest)]

    def _frame(self, number: int) -> np.ndarray:
        with naming(Path(self._files[number].name)), self._open(self._files[number]) as store:
            key = next(iter(store.arrays)) if len(store.arrays) == 1 else self._key
            found = store.arrays.get(key)
            if found and (found.shape, found.dtype) != (self.shape[1:], self.dtype):
                raise InputError(f"frame {number} is {found.dtype} {found.shape}, not {self.dtype} {self.shape[1:]}")
            return store.read(key)
