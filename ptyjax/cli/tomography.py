"""`ptyjax tomography`."""

import contextlib
import re
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..errors import InputError, NotFiniteError, naming, printable
from ..instruments.instrument import Lines
from ..io.containers.store import reading
from ..io.containers.table import parse_list
from ..io.preparing.geometry import only_array
from ..io.series import Unloaded, load_series
from ..io.writing.export import export, require_stack_name
from ..io.writing.marks import Kind, Mark
from ..io.writing.names import picture_beside, require_replaceable, with_ending
from ..io.writing.results import require_result_name
from ..io.writing.volumes import save_volume
from ..plots.result import plot, save_picture
from ..result.result import Result
from ..status import Status
from ..tomography import tomography
from ..units import UNITS
from .reading import input_files, options_of
from .report import print_volume
from .solving import auto_from, settings_of

# In seconds, between two lines of progress in a log.
_QUIET_FOR = 2.0
# Angles that span more than a whole turn and a little are not radians.
_MOST_RADIANS = 2 * np.pi + 0.1


def run(arguments: Namespace) -> None:
    """Every name and every angle is checked before any work."""
    began = time.perf_counter()
    inputs = [*input_files(arguments), *([arguments.angles] if arguments.angles else [])]
    require_result_name(arguments.output)
    require_replaceable(arguments.output, Kind.VOLUME, inputs)
    for path in arguments.export:
        require_stack_name(path, inputs)
    mark = Mark(Kind.PICTURE, owner=arguments.output.name)
    picture = picture_beside(arguments.output, mark, inputs)
    solver = auto_from(arguments)
    scans = load_series([arguments.scan, *arguments.more], **options_of(arguments))
    angles, lines = _angles(arguments, scans)

    folder = with_ending(arguments.output, ".projections")
    progress = None if arguments.quiet else _progress()
    volume = tomography(scans, angles, solver=solver, reverse=arguments.reverse, folder=folder, progress=progress)
    if volume.status & Status.NOT_FINITE:
        raise NotFiniteError(f"{volume.message} Nothing was written.")
    save_volume(volume, arguments.output, settings_of(arguments))
    for path in folder.glob("projection-*.npz"):
        path.unlink()
    with contextlib.suppress(OSError):  # It may hold files of the user's.
        folder.rmdir()
    save_picture(plot(volume), picture, mark)
    for path in arguments.export:
        export(volume, path)
    written = ", ".join(map(str, (arguments.output, picture, *arguments.export)))
    lines.append(("wrote", f"{written} in {time.perf_counter() - began:.1f} s"))
    print_volume(volume, arguments.output, lines, arguments.json)


def _angles(arguments: Namespace, scans: list[Unloaded | Result]) -> tuple[np.ndarray | None, Lines]:
    """In radians, unless the scans' own are to be used as they are; and a note if their unit was guessed."""
    path: Path | None = arguments.angles
    unit = arguments.angle_unit
    if path is None:
        own = [(scan if isinstance(scan, Result) else scan()).angle for scan in scans] if unit else [None]
        if any(angle is None for angle in own):
            return None, []
        return _in_unit(np.array(own, float), unit), []
    with naming(path), reading():
        is_array = path.suffix.lower() in (".npy", ".npz", ".h5", ".hdf5", ".mat")
        content = b"" if is_array else path.read_bytes()
        values = np.ravel(only_array(path, "angles")) if is_array else parse_list(content)
    if len(values) != len(scans):
        raise InputError(f"{path}: has {len(values)} angles, but there are {len(scans)} scans")
    if not unit and (named := re.search(rb"(?i)(?<![a-z])(deg|rad)(ree|ian)?s?(?![a-z])|\xb0", content[:200])):
        unit = (named[1] or b"deg").decode().lower()
    lines = []
    if not unit:
        unit = "deg" if np.ptp(values) > _MOST_RADIANS else "rad"
        lines.append(("note", f"the angles have no unit, and were taken as {unit}; see --angle-unit"))
    return values * UNITS["angle"][unit], lines


def _in_unit(radians: np.ndarray, unit: str) -> np.ndarray:
    """The files' numbers, in the unit that the user names. Their span shows if they were read in the other one."""
    if unit == "deg" and np.ptp(radians) > _MOST_RADIANS:
        return np.radians(radians)
    return np.degrees(radians) if unit == "rad" and np.ptp(radians) < np.radians(_MOST_RADIANS) else radians


def _progress() -> Callable[[str], None]:
    """Each step gets a line. Of those that count scans, only one now and then does."""
    last = ("", 0.0)

    def say(words: str) -> None:
        nonlocal last
        kind = re.split(r"\d", words)[0]
        if kind != last[0] or time.monotonic() > last[1] + _QUIET_FOR:
            print(printable(words), file=sys.stderr, flush=True)
            last = (kind, time.monotonic())

    return say
