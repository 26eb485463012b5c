"""The reading flags, as the commands that take a scan pass them on."""

import dataclasses
from argparse import Namespace
from pathlib import Path

from ..io.dataset import Dataset
from ..io.load import load
from ..io.options import Options


def read(arguments: Namespace) -> Dataset:
    """The scan, as the flags describe it."""
    return load(arguments.scan, **{field.name: getattr(arguments, field.name) for field in dataclasses.fields(Options)})


def input_files(arguments: Namespace) -> list[Path]:
    """Every file that a command reads, none of which it may write."""
    given = (getattr(arguments, name, None) for name in ("scan", "probe", "mask", "positions", "start"))
    return [Path(name) for name in given if name is not None]
