"""The files that a scan is read from, so that no output replaces one, and a result can tell when one has changed."""

import contextlib
import contextvars
import os
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

from .folder import frame_files

Sources = Mapping[str, str]
"""Each file's or folder's absolute path, with its stamp when it was read."""

# A stamp holds a checksum of this many evenly spaced blocks, which is all of a small file.
_BLOCKS = 32
_BLOCK_BYTES = 2**16

_RECORD: contextvars.ContextVar[dict[str, str] | None] = contextvars.ContextVar("sources", default=None)


@contextlib.contextmanager
def recording_sources() -> Iterator[Sources]:
    """Collect every path that a reader notes within this block."""
    record: dict[str, str] = {}
    token = _RECORD.set(record)
    try:
        yield record
    finally:
        _RECORD.reset(token)


def note_source(path: Path) -> Path:
    """Record that the scan depends on this path, even if only on its being absent, and return it."""
    record = _RECORD.get()
    name = os.path.realpath(path)
    if record is not None and name not in record:
        record[name] = stamp_of(Path(name))
    return path


def stamp_of(path: Path) -> str:
    """A text that changes when a file does, or a folder's frames. It is empty if there is no such file."""
    try:
        if path.is_dir():
            frames = frame_files(path)
            listing = [(frame.name, _size_and_time(frame)) for frame in frames]
            samples = [stamp_of(frame) for frame in frames[:: 1 + len(frames) // _BLOCKS]]
            return f"{len(frames)} {zlib.crc32(ascii((listing, samples)).encode()):08x}"
        return f"{_size_and_time(path)} {_sampled_checksum(path):08x}" if path.is_file() else ""
    except (OSError, ValueError):
        return ""


def are_unchanged(sources: Sources) -> bool:
    """Whether every source still has its stamp."""
    return all(stamp_of(Path(name)) == stamp for name, stamp in sources.items())


def _size_and_time(path: Path) -> str:
    status = path.stat()
    return f"{status.st_size} {status.st_mtime_ns}"


def _sampled_checksum(path: Path) -> int:
    size = path.stat().st_size
    checksum = 0
    with path.open("rb") as file:
        for start in range(0, size, max(size // _BLOCKS, _BLOCK_BYTES)):
            file.seek(start)
            checksum = zlib.crc32(file.read(_BLOCK_BYTES), checksum)
    return checksum
