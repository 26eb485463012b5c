"""Writing a file so that it is either whole or not there."""

import contextlib
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`. Once it is written and on the disk, it takes the place of `path`."""
    scratch = _scratch_beside(path)
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {_reason(error)}") from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def require_writable(outputs: Iterable[Path], inputs: Iterable[Path] = ()) -> None:
    """Find out before any work whether the outputs can be written, and that none of them is an input."""
    inputs = [path for path in inputs if path.exists()]
    for path in outputs:
        if path.is_dir():
            raise InputError(f"{path}: is a folder; the output needs a file name")
        if path.exists() and any(path.samefile(source) for source in inputs):
            raise InputError(f"{path}: is an input, and would be overwritten; choose another output")
        try:
            scratch = _scratch_beside(path)
            scratch.touch()
            scratch.unlink()
        except OSError as error:
            raise InputError(f"{path}: cannot be written: {_reason(error)}") from None


def _scratch_beside(path: Path) -> Path:
    return path.with_name(f".ptyjax-{uuid.uuid4().hex[:12]}.partial")


def _reason(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)
