"""The files of a tomogram, as scans that are read when they are needed."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..errors import naming
from ..result.result import Result
from .containers.opening import open_store
from .dataset import Dataset
from .formats import describe
from .formats.angles import frames_by_angle
from .load import load
from .options import parse
from .writing.results import load_result


@dataclasses.dataclass(frozen=True)
class Unloaded:
    """Calling it reads the scan."""

    name: str
    path: Path
    options: dict[str, Any]

    def __call__(self) -> Dataset:
        return load(self.path, **self.options)


def load_series(paths: Iterable[str | os.PathLike] | str | os.PathLike, **options: Any) -> list[Unloaded | Result]:
    """For `tomography`: each file's finished result, or else a function that reads its scan with `load`'s options.

    A file whose frames have several angles gives one for each.
    """
    found: list[Unloaded | Result] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        with naming(path), open_store(path, verify=False) as store:
            is_result = "format_version" in store.arrays
            angles = None if is_result else describe(store, parse(options)).angles
        runs = [] if angles is None or options.get("frames") else frames_by_angle(angles)
        if is_result:
            found.append(load_result(path))
        elif len(runs) > 1:
            found += [
                Unloaded(f"{path}, frames {run.start}:{run.stop}", path, options | {"frames": run}) for run in runs
            ]
        else:
            found.append(Unloaded(str(path), path, options))
    return found
