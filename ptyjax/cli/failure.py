"""What a command says when it cannot finish, and its exit status. Nothing here imports JAX."""

import signal
import sys

from ..errors import InputError, LostProcessError, NotFiniteError, SeriesError, is_out_of_memory, printable

_LESS = "try a smaller object, or less of a scan with --crop, --bin or --frames"


class Terminated(BaseException):
    """SIGTERM has come, and what there was to save is saved."""


def explain(error: BaseException) -> tuple[str, int] | None:
    """One line and an exit status, or None for an error that is ptyjax's own fault and deserves its traceback."""
    text = printable(str(error))
    if isinstance(error, InputError):
        return text, 2
    if isinstance(error, KeyboardInterrupt):
        return text or "interrupted", 128 + signal.SIGINT
    if isinstance(error, Terminated):
        return text or "terminated", 128 + signal.SIGTERM
    if isinstance(error, LostProcessError | NotFiniteError | SeriesError):
        return text, 1
    if isinstance(error, MemoryError):
        # NumPy raises a subclass, and C++ gives only the name of its exception. Neither says what to do.
        advised = type(error) is MemoryError and text not in ("", "std::bad_alloc")
        return text if advised else f"out of memory; {_LESS}", 1
    if is_out_of_memory(error):
        return f"the device is out of memory; {_LESS}", 1
    return None


def report_failure(error: BaseException) -> int:
    """Print the line for an error and return the exit status, or raise the error again if there is no such line."""
    if (explained := explain(error)) is None:
        raise error
    print(f"ptyjax: {explained[0]}", file=sys.stderr, flush=True)
    return explained[1]
