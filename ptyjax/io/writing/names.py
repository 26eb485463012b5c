"""The one rule on what an output may replace.

A name that the user gives may replace an earlier output of the same kind, and is otherwise refused. A name that ptyjax
makes up replaces only its own output for the same input, and otherwise gives way to a numbered name. Neither ever
replaces a file that the run reads.
"""

import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

from ...errors import InputError
from .marks import Kind, Mark, mark_of

Inputs = Iterable[str | Path]
"""The files and the folders of frames that a run reads."""

# In bytes, as on every common file system.
_LONGEST_NAME = 255
_PICTURES = (Kind.SCAN_PICTURE, Kind.COMPARISON, Kind.DEMONSTRATION)


def require_replaceable(path: Path, kind: Kind, inputs: Inputs = ()) -> None:
    """Refuse a name of the user's under which an output of this kind cannot be written, or would destroy something."""
    if os.path.isdir(path):
        raise InputError(f"{path}: is a folder; the output needs a file name")
    if _is_input(path, inputs):
        raise InputError(f"{path}: is an input, and would be overwritten; choose another output")
    if _would_join_frames(path, inputs):
        raise InputError(f"{path}: would be read as a frame of the scan in that folder; choose another")
    if os.path.exists(path):
        if (found := mark_of(path).kind) not in _kinds_like(kind):
            raise InputError(f"{path}: is {found}, and {kind} would overwrite it; choose another output, or remove it")
        if _is_read_only(path):
            raise InputError(f"{path}: is read-only; choose another output")
    require_room(path)


def made_up_name(wanted: Path, is_own: Callable[[Path, Mark], bool], inputs: Inputs = ()) -> Path:
    """The first of `name.x`, `name-2.x`, … that is free, or holds what `is_own` takes for this output's forerunner."""
    inputs = list(inputs)
    for number in itertools.count(1):
        path = with_ending(wanted, f"-{number}{wanted.suffix}" if number > 1 else wanted.suffix)
        if _is_input(path, inputs):
            continue
        if not os.path.lexists(path):
            return path
        if is_own(path, mark_of(path)) and not _is_read_only(path):
            return path
    raise AssertionError("a count has no end")


def output_name(given: Path | None, usual: str, mark: Mark, inputs: Inputs = ()) -> Path:
    """The name that the user has given, once it is checked; or else the verb's usual one, or one like it."""
    if given is not None:
        require_replaceable(given, mark.kind, inputs)
        return given
    path = made_up_name(Path(usual), lambda _, found: found[:2] == mark[:2], inputs)
    require_room(path)
    return path


def picture_beside(output: Path, mark: Mark, inputs: Inputs = ()) -> Path:
    """The name for the picture that goes with an output. Ask before the output is written."""
    earlier = mark_of(output)

    def is_own(_: Path, found: Mark) -> bool:
        if found.kind is Kind.UNMARKED_PICTURE:  # The releases that marked no picture recorded no input either.
            return earlier.kind not in (Kind.FOREIGN, Kind.EMPTY) and not earlier.scan
        if found.kind is Kind.PREVIEW:
            return found.owner == output.name
        shows_earlier = found.owner == output.name and earlier.kind is not Kind.FOREIGN
        shows_same_input = found.scan == mark.scan and (bool(mark.scan) or found.owner == output.name)
        return found.kind is mark.kind and (shows_earlier or shows_same_input)

    return made_up_name(output.with_suffix(".png"), is_own, inputs)


def with_ending(path: Path, ending: str) -> Path:
    """With this in place of its suffix, and with the stem cut short if the name would be too long."""
    stem = path.stem
    while len(os.fsencode(stem + ending)) > _LONGEST_NAME:
        stem = stem[:-1]
    return path.with_name(stem + ending)


def require_room(path: Path, size: int = 2**20) -> None:
    """Find out before any work whether so many bytes can be written to a file of this name."""
    try:
        path.exists()  # It raises if the name is too long.
        tempfile.TemporaryFile(dir=path.parent).close()
        free = shutil.disk_usage(path.parent).free
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
    if free < size:
        raise InputError(f"{path}: the disk is full: {free / 1e6:.1f} MB are free, and {size / 1e6:.1f} MB are needed")


def _kinds_like(kind: Kind) -> set[Kind]:
    alike = {kind, Kind.EMPTY}
    if kind is Kind.RESULT:
        alike.add(Kind.CHECKPOINT)
    if kind in _PICTURES:
        alike.add(Kind.UNMARKED_PICTURE)
    return alike


def _is_same(path: Path, other: str | Path) -> bool:
    if os.path.exists(path) and os.path.exists(other):
        return path.samefile(other)
    return os.path.realpath(path) == os.path.realpath(other)


def _is_input(path: Path, inputs: Inputs) -> bool:
    """A file in a folder of frames counts as one of them, unless it is marked as ours."""
    is_unmarked = os.path.exists(path) and mark_of(path).kind in (Kind.FOREIGN, Kind.UNMARKED_PICTURE)
    return any(_is_same(path, source) or (is_unmarked and _is_same(path.parent, source)) for source in inputs)


def _would_join_frames(path: Path, inputs: Inputs) -> bool:
    return path.suffix.lower() in (".tif", ".tiff") and any(_is_same(path.parent, source) for source in inputs)


def _is_read_only(path: Path) -> bool:
    return not path.stat().st_mode & 0o222
