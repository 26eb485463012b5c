"""Any container of named arrays, recognised by its content. Nothing is ever unpickled."""

import bz2
import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ...errors import InputError
from . import detectors
from .folder import Files, frame_files, notes_on_others
from .gatan import is_gatan, open_gatan
from .hdf5 import open_hdf5
from .matlab import read_variables
from .numpy_files import open_npy, open_npz, unpacked
from .png import read_png
from .sources import note_source
from .store import Store, in_memory, reading
from .tiff import TIFF_MARKS, TiffStack

_HDF5 = b"\x89HDF\r\n\x1a\n"
_UNREAD = {
    ".app5": "NanoMegas Topspin's format",
    ".tvips": "a TVIPS stream",
    ".ser": "TIA's format",
    ".emi": "TIA's format",
    ".gtg": "a Gatan K2's raw stream",
    ".seq": "a Direct Electron or Norpix sequence",
    ".eer": "a Falcon's event stream, EER",
    ".tpx3": "a Timepix3 event stream",
    ".frms6": "a pnCCD's format",
    ".cbf": "CBF",
    ".edf": "ESRF's EDF",
    ".prz": "Panta Rhei's format",
}
_KNOWN = "HDF5, .npz, .npy, MATLAB, TIFF, PNG, EMPAD, Merlin, Gatan, MRC or blockfile"


@contextlib.contextmanager
def open_store(path: Path, verify: bool = True) -> Iterator[Store]:
    """Open a file, or a folder with a file for each frame, whatever its name.

    To `verify` an uncompressed array of an `.npz` against its checksum, all of it is read when it is first used.
    """
    with _opened(note_source(path), verify) as store:
        yield store


@contextlib.contextmanager
def _opened(path: Path, verify: bool = True) -> Iterator[Store]:
    with contextlib.ExitStack() as stack:
        with reading():
            store = dataclasses.replace(_open(path, stack, verify), path=path)
        yield store


def _not_read(name: str) -> InputError:
    return InputError(f"is {name}, which ptyjax does not read: convert it to .hspy, .npy or HDF5 first")


def _open(path: Path, stack: contextlib.ExitStack, verify: bool) -> Store:
    if path.is_dir():
        frames = frame_files(path)
        return Store("folder", {"data": in_memory(Files(frames, _opened))}, notes=notes_on_others(path, frames))
    if path.exists() and not path.is_file():
        raise InputError("is not a regular file")
    file: IO[bytes] = stack.enter_context(path.open("rb"))
    if file.read(3) == b"BZh":
        with bz2.open(path) as packed:
            file = unpacked(packed, stack)
    file.seek(0)
    head = file.read(2056)
    file.seek(0)
    if head.startswith(b"\x93NUMPY"):
        return Store("npy", {"data": open_npy(file, lambda: (file, 0))})
    if head.startswith(b"PK") and path.suffix != ".raw":
        return open_npz(file, stack, verify)
    if _HDF5 in (head[offset : offset + 8] for offset in (0, 512, 1024, 2048)):
        # By name, HDF5 can follow links to the other files of a data set.
        store = open_hdf5(path if getattr(file, "name", None) == str(path) else file, head.startswith(b"MATLAB"), stack)
        if "Version" in store.arrays and any(key.startswith("Data/Image/") for key in store.arrays):
            raise _not_read("Velox's EMD")
        if (
            path.suffix.lower() == ".app5"
            or any(key.split("/")[-1] == "Metadata" for key in store.arrays)
            and any(key.endswith("/0/Data") for key in store.arrays)
        ):
            raise _not_read(_UNREAD[".app5"])
        return store
    if name := _UNREAD.get(path.suffix.lower()):
        raise _not_read(name)
    if head[:4] in TIFF_MARKS:
        return Store("tiff", {"data": in_memory(TiffStack(path, stack))})
    if head.startswith(b"\x89PNG"):
        return Store("png", {"data": in_memory(read_png(file))})
    if is_gatan(head):
        return open_gatan(path, file)
    if (own := detectors.recognise(path, file, head, stack)) is not None:
        return own
    if head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        return Store("matlab", {key: in_memory(values) for key, values in read_variables(file).items()})
    raise InputError("is empty" if not head else f"is not in a known format: {_KNOWN}")
