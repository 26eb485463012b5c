"""A second process that draws results, so that a fit need not wait for Matplotlib. Nothing here imports JAX.

Python runs one thread at a time, and loading Matplotlib and drawing take as long as a small fit.
"""

import contextlib
import multiprocessing
import os
import signal
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from ..errors import InputError

_connection: Connection | None = None
_unfinished: list[tuple[Any, ...]] = []


def start() -> None:
    """Call it before JAX is loaded, whose threads a fork would break. Without it, this process draws."""
    global _connection
    if "fork" in multiprocessing.get_all_start_methods():
        _connection, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, _connection), daemon=True).start()
        theirs.close()


def stop() -> None:
    """End the other process, which may still be loading."""
    for process in multiprocessing.active_children():
        process.terminate()


def draw(result: Any, rings: Any, path: Path, mark: Any) -> None:
    """Begin the picture of a result on the host. It is in its file after the next `draw`, or after `wait`."""
    wait()
    job = (result, rings, path, mark)
    if _connection is None:
        return _draw(*job)
    _unfinished.append(job)
    with contextlib.suppress(OSError):
        _connection.send(job)


def wait() -> None:
    """A picture that the other process has not made is drawn here, which also raises its error here."""
    while _unfinished and _connection is not None:
        job = _unfinished.pop()
        with contextlib.suppress(OSError, EOFError):
            if _connection.recv():
                continue
        _draw(*job)


def _draw(result: Any, rings: Any, path: Path, mark: Any) -> None:
    from ..plots.result import plot, save_picture

    save_picture(plot(result, rings), path, mark)


def _serve(connection: Connection, other_end: Connection) -> None:
    """It ends when the command does, however that ends."""
    other_end.close()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["JAX_PLATFORMS"] = "cpu"
    from ..plots.result import warm_up

    warm_up()
    with contextlib.suppress(OSError, EOFError):
        while True:
            job = connection.recv()
            try:
                _draw(*job)
                connection.send(True)
            except (InputError, MemoryError):
                connection.send(False)
