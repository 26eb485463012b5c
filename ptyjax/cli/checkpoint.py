"""Saving a long fit as it goes, and when the user interrupts it."""

import contextlib
import json
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from ..errors import InputError, LostProcessError, naming
from ..io.writing.results import read_entries, result_from, save_result
from ..solvers.problem import Listener
from ..solvers.result import Progress, Result


def checkpoint_path(output: Path) -> Path:
    """A checkpoint is an ordinary result file, beside the final one."""
    return output.with_suffix(f".checkpoint{output.suffix}")


def read_checkpoint(path: Path, fingerprint: int) -> Result:
    """The checkpoint, if it is of this scan."""
    with naming(path):
        entries = read_entries(path)
        result = result_from(entries)
        if json.loads(entries["settings"]).get("fingerprint") != fingerprint:
            raise InputError(
                "is of another scan, or of this one read with other flags; leave out --resume to start anew"
            )
    return result


@contextlib.contextmanager
def checkpoints(path: Path, interval: float, settings: Mapping[str, Any], inner: Listener | None) -> Iterator[Listener]:
    """A listener that saves every `interval` seconds, after the pass in which Ctrl-C comes, and if a process dies."""
    # On accelerators JAX may end a process without warning when another dies, so the first pass is saved too.
    abrupt = jax.process_count() > 1 and jax.default_backend() != "cpu" and interval < math.inf
    saved, stopping = -math.inf if abrupt else time.monotonic(), False
    latest: Progress | None = None

    def interrupt(*_: Any) -> None:
        nonlocal stopping
        if stopping or latest is None:
            raise KeyboardInterrupt
        stopping = True

    def listen(now: Progress) -> None:
        nonlocal saved, latest
        latest = now
        if inner:
            inner(now)
        if stopping or time.monotonic() - saved >= interval:
            save_result(now.snapshot(), path, settings)
            saved = time.monotonic()
        if stopping:
            print(f"ptyjax: saved {path}; add --resume to go on from it", file=sys.stderr)
            raise KeyboardInterrupt

    with contextlib.ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        try:
            yield listen
        except LostProcessError as error:
            if latest is None:
                raise
            save_result(latest.snapshot(), path, settings)
            raise LostProcessError(f"{error}. Saved {path}; add --resume to go on from it") from error
