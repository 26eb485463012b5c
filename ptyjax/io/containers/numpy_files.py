"""NumPy's `.npy` and `.npz`."""

import contextlib
import functools
import io
import tempfile
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from ...errors import InputError
from .store import Store, Stored, mapped

# The most that a compressed file may unpack to.
MOST_UNPACKED = 2**36
_MOST_ENTRIES = 20_000
_MOST_NOTES = 2**24


def unpacked(packed: io.BufferedIOBase | IO[bytes], stack: contextlib.ExitStack) -> IO[bytes]:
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


def open_npy(header: IO[bytes], whole: Callable[[], tuple[IO[bytes], int]]) -> Stored:
    """An `.npy` array, given its header and a way to the file and the place where it begins."""
    version = np.lib.format.read_magic(header)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(header)
    length = header.tell()

    def source() -> Any:
        if dtype.hasobject:
            raise ValueError("it holds pickled Python objects, which are never loaded")
        file, start = whole()
        return mapped(file, dtype, start + length, shape, "F" if fortran else "C")

    return Stored(shape, dtype, source)


def open_npz(file: IO[bytes], stack: contextlib.ExitStack, verify: bool) -> Store:
    """A compressed member is unpacked when it is first used."""
    archive = stack.enter_context(zipfile.ZipFile(file))

    def member(info: zipfile.ZipInfo) -> Stored:
        @functools.cache
        def whole() -> tuple[IO[bytes], int]:  # Reading a member to its end also verifies its checksum.
            if info.compress_type == zipfile.ZIP_STORED:
                with archive.open(info) as plain:
                    while verify and plain.read(2**22):
                        pass
                file.seek(info.header_offset + 26)  # The lengths of the name and the extras, which the data follow.
                return file, info.header_offset + 30 + int(np.frombuffer(file.read(4), "<u2").sum())
            if info.file_size > MOST_UNPACKED:
                raise InputError(f"'{info.filename}' unpacks to more than the limit of {MOST_UNPACKED >> 30} GiB")
            with archive.open(info) as packed:
                return unpacked(packed, stack), 0

        with archive.open(info) as header:
            return open_npy(header, whole)

    members = [info for info in archive.infolist()[:_MOST_ENTRIES] if info.filename.endswith(".npy")]
    arrays = {info.filename.removesuffix(".npy"): member(info) for info in members}
    notes = [info for info in archive.infolist() if info.filename == "metadata.json" and info.file_size < _MOST_NOTES]
    return Store("npz", arrays, {"": lambda: {info.filename: archive.read(info) for info in notes}})
