"""The flag `--empty`."""

import os
from argparse import Namespace
from typing import Any

import numpy as np

from ..errors import InputError
from ..instruments.instrument import Lines
from ..io.options import as_region
from ..io.preparing.geometry import only_array
from ..result.reference import NO_EMPTY_SPACE, referenced
from ..result.result import Result


def empty_from(arguments: Namespace) -> Any:
    """As `referenced` takes it, or None."""
    words = arguments.empty
    if words is None or words == ["auto"]:
        return words and "auto"
    return np.squeeze(only_array(words[0], "empty")) if len(words) == 1 else as_region(words, "--empty")


def as_recorded(words: list[str]) -> list[str]:
    """The flag's words, with a mask's file by its absolute path."""
    return [os.path.realpath(words[0])] if len(words) == 1 and words != ["auto"] else words


def with_reference(result: Result, empty: Any) -> tuple[Result, Lines]:
    """A fit is not thrown away for a region that misses its object. It gets a note, as it does if none is found."""
    if empty is None:
        return result, []
    try:
        result = referenced(result, empty)
    except InputError as error:
        return result, [("note", f"{error}. So the phase has no zero: set it with `ptyjax show RESULT --empty`")]
    return result, [("note", f"{NO_EMPTY_SPACE}: give --empty ROWS COLUMNS")] if result.empty is None else []
