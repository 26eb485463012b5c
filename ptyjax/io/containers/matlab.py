"""MATLAB's level 5 format, which serves versions 5 to 7."""

from collections.abc import Iterator
from typing import IO

import numpy as np
import scipy

from ...data.stack import require_size


def read_variables(file: IO[bytes]) -> dict[str, np.ndarray]:
    """The numeric variables, and the numeric fields of structures as "structure/field"."""
    for name, shape, kind in scipy.io.whosmat(file):
        itemsize = np.dtype(kind).itemsize if kind in np.sctypeDict else 1
        require_size(f"'{name}'", shape, np.dtype(f"V{itemsize}"), ": save it with -v7.3")
    return dict(pair for name, value in scipy.io.loadmat(file).items() for pair in _numeric(name, value))


def _numeric(name: str, value: object) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray) or name.startswith("__"):
        return
    if value.dtype.kind in "buifc":
        yield name, value
    elif value.size == 1:
        for field in value.dtype.names or ():
            yield from _numeric(f"{name}/{field}", value[field].item())
