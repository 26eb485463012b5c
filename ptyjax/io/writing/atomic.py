"""Writing a file so that it is either whole or not there."""

import contextlib
import os
import shutil
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ...errors import InputError

# The files that are being written. One of these names is given to a file only under the lock.
_SCRATCH: set[Path] = set()
_NAMING = threading.RLock()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Yield a new file. Once it is written and on the disk, it takes the place of `path`.

    On Linux the file has no name until then, so not even a killed process leaves a part of one.
    """
    scratch = path.with_name(f".ptyjax-{uuid.uuid4().hex[:12]}.partial")
    try:
        with _NAMING:
            _SCRATCH.add(scratch)
            nameless = _open_nameless(path.parent)
            file = scratch.open("w+b") if nameless is None else os.fdopen(nameless, "w+b")
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if nameless is not None:
                with _NAMING:
                    _give_name(file, scratch)
        with _NAMING:
            scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {os.strerror(error.errno) if error.errno else error}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()
        _SCRATCH.discard(scratch)


def abandon_writing() -> None:
    """Remove every unfinished file, and let no other thread begin one. This is for a process that is about to end."""
    _NAMING.acquire()
    for scratch in list(_SCRATCH):
        with contextlib.suppress(OSError):
            scratch.unlink()


def _open_nameless(folder: Path) -> int | None:
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
    except (AttributeError, OSError):
        return None


def _give_name(file: IO[bytes], name: Path) -> None:
    try:
        # Any folder descriptor makes Python follow the link; the absolute path then overrides it.
        os.link(f"/proc/self/fd/{file.fileno()}", name, src_dir_fd=file.fileno(), follow_symlinks=True)
    except OSError:
        file.seek(0)
        with name.open("wb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            os.fsync(copy.fileno())
