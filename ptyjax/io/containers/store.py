"""Any container of named arrays, recognised by its content and read lazily. Nothing is ever unpickled."""

import bz2
import contextlib
import dataclasses
import functools
import io
import math
import tempfile
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from ...errors import InputError
from ...model.stack import require_size

# The most that a compressed file may unpack to.
MOST_UNPACKED = 2**36
_MOST_ENTRIES = 20_000
_HDF5 = b"\x89HDF\r\n\x1a\n"

Kind = Literal["npy", "npz", "hdf5", "matlab", "tiff"]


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

    def read(self, key: str) -> np.ndarray:
        """A whole array of numbers, in the machine's byte order."""
        if key not in self.arrays:
            raise InputError(f"the key '{key}' is missing")
        stored = self.arrays[key]
        require_size(f"'{key}'", stored.shape, stored.dtype)
        with reading(f"'{key}'"):
            values = np.array(stored.source()[...])
        if values.dtype.names == ("real", "imag"):  # MATLAB's complex numbers
            values = values["real"] + 1j * values["imag"]
        if values.dtype.kind not in "buifc":
            raise InputError(f"'{key}' must hold numbers, not {values.dtype}")
        return values.astype(values.dtype.newbyteorder("="), copy=False)

    def number(self, key: str) -> float:
        """One finite real number."""
        values = self.read(key)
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
        raise InputError(
            f"{what} is cut short or damaged ({type(error).__name__}: {str(error)[:200]})".strip()
        ) from None


@contextlib.contextmanager
def open_store(path: Path, verify: bool = True) -> Iterator[Store]:
    """Open a file, or a folder of TIFF files, whatever its name.

    To `verify` an uncompressed array of an `.npz` against its checksum, all of it is read when it is first used.
    """
    with contextlib.ExitStack() as stack:
        with reading():
            store = _open(path, stack, verify)
        yield store


def _open(path: Path, stack: contextlib.ExitStack, verify: bool) -> Store:
    if path.is_dir():
        return _tiff(path, stack)
    if path.exists() and not path.is_file():
        raise InputError("is not a regular file")
    file: IO[bytes] = stack.enter_context(path.open("rb"))
    if file.read(3) == b"BZh":
        file = _unpacked(stack.enter_context(bz2.open(path)), stack)
    file.seek(0)
    head = file.read(2056)
    file.seek(0)
    if head.startswith(b"\x93NUMPY"):
        return Store("npy", {"data": _npy(file, lambda: (file, 0))})
    if head.startswith(b"PK"):
        return _npz(file, stack, verify)
    if _HDF5 in (head[offset : offset + 8] for offset in (0, 512, 1024, 2048)):
        # By name, HDF5 can follow links to the other files of a data set.
        return _hdf5(path if getattr(file, "name", None) == str(path) else file, head.startswith(b"MATLAB"), stack)
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return _matlab(file)
    if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return _tiff(path, stack)
    raise InputError("is empty" if not head else "is not in a known format: HDF5, .npz, .npy, MATLAB or TIFF")


def _unpacked(packed: io.BufferedIOBase | IO[bytes], stack: contextlib.ExitStack) -> IO[bytes]:
    """Unpack to a scratch file, which can then be read in any order."""
    scratch = stack.enter_context(tempfile.TemporaryFile())
    while block := packed.read(2**22):
        if scratch.tell() > MOST_UNPACKED:
            raise InputError(f"unpacks to more than the limit of {MOST_UNPACKED >> 30} GiB")
        try:
            scratch.write(block)
        except OSError as error:
            raise InputError(f"cannot be unpacked into the temporary folder: {error.strerror}") from None
    scratch.flush()
    return scratch


def _npy(header: IO[bytes], whole: Callable[[], tuple[IO[bytes], int]]) -> Stored:
    """An `.npy` array, given its header and a way to the file and the place where it begins."""
    version = np.lib.format.read_magic(header)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(header)
    length = header.tell()

    def source() -> Any:
        if dtype.hasobject:
            raise ValueError("it holds pickled Python objects, which are never loaded")
        file, start = whole()
        offset = start + length
        if file.seek(0, 2) < offset + math.prod(shape) * dtype.itemsize:
            raise EOFError("the file ends before the array does")
        if not math.prod(shape) * dtype.itemsize:
            return np.zeros(shape, dtype)
        return np.memmap(file, dtype, "r", offset, shape, "F" if fortran else "C")

    return Stored(shape, dtype, source)


def _npz(file: IO[bytes], stack: contextlib.ExitStack, verify: bool) -> Store:
    archive = stack.enter_context(zipfile.ZipFile(file))

    def member(info: zipfile.ZipInfo) -> Stored:
        @functools.cache
        def unpacked() -> tuple[IO[bytes], int]:  # Reading a member to its end also verifies its checksum.
            if info.compress_type == zipfile.ZIP_STORED:
                with archive.open(info) as plain:
                    while verify and plain.read(2**22):
                        pass
                file.seek(info.header_offset + 26)  # The lengths of the name and the extras, which the data follow.
                return file, info.header_offset + 30 + int(np.frombuffer(file.read(4), "<u2").sum())
            if info.file_size > MOST_UNPACKED:
                raise InputError(f"'{info.filename}' unpacks to more than the limit of {MOST_UNPACKED >> 30} GiB")
            with archive.open(info) as packed:
                return _unpacked(packed, stack), 0

        with archive.open(info) as header:
            return _npy(header, unpacked)

    members = [info for info in archive.infolist()[:_MOST_ENTRIES] if info.filename.endswith(".npy")]
    return Store("npz", {info.filename.removesuffix(".npy"): member(info) for info in members})


class _Transposed:
    """MATLAB 7.3 stores its arrays with the axes reversed."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            index = (*index, *[slice(None)] * (self.dataset.ndim - len(index)))[::-1]
        return np.asarray(self.dataset[index]).T


def _hdf5(file: Path | IO[bytes], matlab: bool, stack: contextlib.ExitStack) -> Store:
    import h5py

    arrays: dict[str, Stored] = {}
    # Links are followed, since CXI and NeXus files are made of them, but never back into a group's own ancestors.
    waiting: list[tuple[str, Any, tuple]] = [("", stack.enter_context(h5py.File(file, "r")), ())]
    for _ in range(_MOST_ENTRIES):
        if not waiting:
            break
        path, node, ancestors = waiting.pop(0)
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            view, shape = (_Transposed(node), node.shape[::-1]) if matlab else (node, node.shape)
            arrays[path] = Stored(shape, node.dtype, _constant(view), _attributes_of(node))
        elif isinstance(node, h5py.Group) and node.id not in ancestors and not path.startswith("#"):
            waiting += [(f"{path}/{name}".lstrip("/"), node.get(name), (*ancestors, node.id)) for name in node]
    return Store("matlab" if matlab else "hdf5", arrays)


def _constant(value: Any) -> Callable[[], Any]:
    return lambda: value


def _attributes_of(dataset: Any) -> Callable[[], dict[str, Any]]:
    return lambda: dict(dataset.attrs)


def _matlab(file: IO[bytes]) -> Store:
    from .matlab import read_variables

    return Store("matlab", {key: Stored(v.shape, v.dtype, _constant(v)) for key, v in read_variables(file).items()})


def _tiff(path: Path, stack: contextlib.ExitStack) -> Store:
    from .tiff import TiffStack

    frames = TiffStack(path, stack)
    return Store("tiff", {"data": Stored(frames.shape, frames.dtype, _constant(frames))})
