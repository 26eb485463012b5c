"""Named arrays that are read when they are needed, and the errors of reading them."""

import contextlib
import dataclasses
import importlib
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from ...data.stack import require_size
from ...errors import InputError

Kind = Literal["npy", "npz", "hdf5", "matlab", "tiff", "png", "folder", "EMPAD", "Merlin", "MRC", "blockfile", "Gatan"]

_INSTALL = "install it with: pip install 'ptyjax[formats]'"


@dataclasses.dataclass(frozen=True)
class Stored:
    """An array that has not been read yet."""

    shape: tuple[int, ...]
    dtype: np.dtype
    source: Callable[[], Any]
    """Opens something that can be indexed like the array."""
    attributes: Callable[[], dict[str, Any]] = dict


@dataclasses.dataclass(frozen=True)
class Store:
    """The arrays in a file, by their paths."""

    kind: Kind
    arrays: dict[str, Stored]
    groups: Mapping[str, Callable[[], Mapping[str, Any]]] = dataclasses.field(default_factory=dict)
    """Each group's attributes. A detector's own header is the group ""."""
    broken: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """The links that lead nowhere, each with what is missing."""
    path: Path | None = None
    notes: tuple[str, ...] = ()
    """What was left out when it was opened."""

    def has(self, key: str) -> bool:
        """Whether there is such an array. One behind a broken link is an error, since it was meant to be there."""
        for link, target in self.broken.items():
            if f"{key}/".startswith(f"{link}/"):
                raise InputError(f"'{link}' links to {target}, which is missing")
        return key in self.arrays

    def value(self, group: str, name: str) -> float | str | None:
        """A group's attribute, or its small array, as a finite number or as text."""
        key = f"{group}/{name}".lstrip("/")
        with reading(f"'{key}'"):
            if key in self.arrays:
                found = self.arrays[key].source()[()] if math.prod(self.arrays[key].shape) == 1 else None
            else:
                found = self.groups.get(group, dict)().get(name)
        if found is not None and np.size(found) == 1 and np.asarray(found).dtype.kind in "buif":
            return float(np.ravel(found)[0]) if np.isfinite(found).all() else None
        return as_text(found) or None

    def shape(self, key: str) -> tuple[int, ...]:
        """That of an array which must be there."""
        if not self.has(key):
            raise InputError(f"the key '{key}' is missing")
        return self.arrays[key].shape

    def read(self, key: str) -> np.ndarray:
        """A whole array of numbers, in the machine's byte order."""
        require_size(f"'{key}'", self.shape(key), self.arrays[key].dtype)
        stored = self.arrays[key]
        with reading(f"'{key}'"):
            values = np.array(stored.source()[...])
        if values.dtype.names == ("real", "imag"):  # MATLAB's complex numbers
            values = values["real"] + 1j * values["imag"]
        if values.dtype.kind not in "buifc":
            raise InputError(f"'{key}' must hold numbers, not {values.dtype}")
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def number(self, key: str) -> float:
        """One finite real number."""
        values = self.read(key) if math.prod(self.shape(key)) == 1 else np.zeros(0)
        if values.size != 1 or values.dtype.kind == "c" or not np.isfinite(values).all():
            raise InputError(f"'{key}' must be one finite number")
        return float(values.item())

    def text(self, key: str) -> str:
        """A string, or "" if the key is absent or holds something else."""
        if key not in self.arrays or math.prod(self.arrays[key].shape) != 1:
            return ""
        with reading(f"'{key}'"):
            return as_text(self.arrays[key].source()[()])

    def attribute(self, key: str, name: str) -> str:
        """An array's attribute as a string, or ""."""
        with reading(f"'{key}'"):
            return as_text(self.arrays[key].attributes().get(name, ""))


@dataclasses.dataclass(frozen=True)
class Unread:
    """An array whose shape can be checked before its values are read."""

    shape: tuple[int, ...]
    read: Callable[[], np.ndarray]


def unread(values: np.ndarray) -> Unread:
    """The same interface, for an array that is at hand."""
    return Unread(values.shape, constant(values))


def as_text(value: Any) -> str:
    """The string in a stored scalar, or ""."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value) if isinstance(value, str) else ""


@contextlib.contextmanager
def reading(what: str = "") -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one clear error."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, NotADirectoryError) as error:
        raise InputError(f"{what} cannot be read: {error.strerror}".strip()) from None
    except Exception as error:  # The libraries promise no particular types.
        if "'imagecodecs'" in str(error):
            raise InputError(f"{what} is compressed in a way that needs imagecodecs; {_INSTALL}".strip()) from None
        raise InputError(
            f"{what} is cut short or damaged ({type(error).__name__}: {str(error)[:200]})".strip()
        ) from None


def optional_module(name: str, need: str) -> Any:
    """One of those that the extra `formats` installs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{need} needs {name.split('.')[0]}; {_INSTALL}") from None


def constant(value: Any) -> Callable[[], Any]:
    """The source of an array that is open already."""
    return lambda: value


def in_memory(values: Any) -> Stored:
    """Of anything that has a shape and a type, and can be indexed."""
    return Stored(tuple(values.shape), values.dtype, constant(values))


def mapped(file: IO[bytes], dtype: np.dtype, offset: int, shape: tuple[int, ...], order: Any = "C") -> np.ndarray:
    """An array that lies in a file as it would in memory."""
    size = math.prod(shape) * dtype.itemsize
    if min((offset, *shape)) < 0 or file.seek(0, 2) < offset + size:
        raise EOFError(f"it has {file.tell():,} bytes, and an array of shape {shape} would end at {offset + size:,}")
    return np.memmap(file, dtype, "r", offset, shape, order) if size else np.zeros(shape, dtype)
