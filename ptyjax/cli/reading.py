"""The reading flags, as the commands that take a scan pass them on."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..io.dataset import Dataset
from ..io.load import load
from ..io.options import Options

FILE_FLAGS = ("probe", "mask", "dark", "flat", "positions", "start", "leds", "exposures")


def options_of(arguments: Namespace) -> dict[str, Any]:
    """The reading flags, as keywords of `load`."""
    return {field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)}


def read(arguments: Namespace, **more: Any) -> Dataset:
    """The scan, as the flags and any other options describe it."""
    return load(arguments.scan, **options_of(arguments) | more)


def input_files(arguments: Namespace) -> list[Path]:
    """The files that the command line names. Those that they lead to are known once the scan has been read."""
    given = [getattr(arguments, name, None) for name in FILE_FLAGS]
    given += [name for name in getattr(arguments, "empty", None) or () if Path(name).is_file()]
    return [Path(name) for name in (arguments.scan, *getattr(arguments, "more", ()), *given) if name is not None]
