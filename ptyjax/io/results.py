"""Result files, as HDF5 or `.npz`, with the same names at the root of either."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..errors import InputError
from ..solvers.result import Result
from .atomic import replacing

FORMAT_VERSION = 1
_SUFFIXES = (".h5", ".hdf5", ".npz")


def require_result_name(path: Path) -> None:
    """Refuse a name that does not say which format to write."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a result's name must end in {', '.join(_SUFFIXES)}")


def save_result(result: Result, path: Path, settings: Mapping[str, Any]) -> None:
    """Write a result atomically."""
    require_result_name(path)
    entries = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    entries["detector"] = entries.pop("_detector")
    entries |= {
        "format_version": FORMAT_VERSION,
        "ptyjax_version": __version__,
        "message": result.message,
        "settings": json.dumps(settings, default=str),
    }
    entries = {key: v if isinstance(v, str) else np.asarray(v) for key, v in entries.items() if v is not None}
    with replacing(path) as scratch, scratch.open("w+b") as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, allow_pickle=False, **entries)
        else:
            import h5py

            with h5py.File(file, "w") as root:
                root.update(entries)
