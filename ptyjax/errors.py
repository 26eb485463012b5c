"""The exceptions that a user may meet, and the wording of their messages."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it, says why, and fits on one line."""


class NotFiniteError(RuntimeError):
    """A result holds NaN or infinity, and is not worth a file."""


class SeriesError(RuntimeError):
    """Some scans of a series have failed, and its table has said why."""


class LostProcessError(RuntimeError):
    """A run on several processes cannot go on, because one of them has stopped."""


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make errors name the file, and call the window by its key there."""
    try:
        yield
    except InputError as error:
        message = str(error).replace("'window'", "'probe'")
        raise InputError(message if message.startswith(f"{path}: ") else f"{path}: {message}") from None


def printable(text: str) -> str:
    """One line, in which a file's or a user's control characters show as escapes and do nothing."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(text.split()))


def is_out_of_memory(error: BaseException) -> bool:
    """Whether this is how XLA says that a device is full. An eager operation says so in a ValueError."""
    said = str(error).lower()
    signs = ("resource_exhausted", "out of memory", "failed to create cufft batched plan", "failed to allocate")
    return isinstance(error, RuntimeError | ValueError) and any(sign in said for sign in signs)


def some_of(items: Any, most: int = 12) -> str:
    """The first few, and how many more there are."""
    items = list(items)
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")
