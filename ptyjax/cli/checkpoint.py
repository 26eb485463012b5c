"""Saving a long fit as it goes, and when it is told to stop."""

import contextlib
import json
import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax

from ..data.devices import in_any_process
from ..errors import InputError, LostProcessError, naming
from ..io.writing.results import read_entries, result_from, write_result
from ..progress import Listener, Progress
from ..result.result import Result, is_finite, with_origin
from .failure import Terminated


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
def checkpoints(
    path: Path, interval: float, settings: Mapping[str, Any], origin: Mapping[str, Any], inner: Listener | None
) -> Iterator[Listener]:
    """A listener that saves every `interval` seconds, when Ctrl-C or SIGTERM comes, and if a process dies.

    From the first pass on, a signal waits for the end of its pass, or for the end of the block after the last pass.
    Every process must listen: they agree after each pass on whether to stop, so a signal to one stops all together.
    """
    # On accelerators JAX may end a process without warning when another dies, so the first pass is saved too.
    abrupt = jax.process_count() > 1 and jax.default_backend() != "cpu" and interval < math.inf
    saved = -math.inf if abrupt else time.monotonic()
    leads = jax.process_index() == 0
    advice = f"saved {path}; add --resume to go on from it"
    latest: Progress | None = None
    received: set[int] = set()

    def receive(number: int, _: Any) -> None:
        if number == signal.SIGINT and number in received:  # A scheduler may repeat itself, but a person means it.
            raise KeyboardInterrupt
        received.add(number)

    def save(now: Progress) -> None:
        if is_finite(result := now.snapshot()):
            write_result(with_origin(result, **origin), path, settings, None)

    def listen(now: Progress) -> None:
        nonlocal saved, latest
        if latest is None and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handlers.callback(signal.signal, number, signal.signal(number, receive))
        latest = now
        if inner:
            inner(now)
        stopping = in_any_process(bool(received))
        if leads and (stopping or time.monotonic() - saved >= interval):
            save(now)
            saved = time.monotonic()
        if stopping:
            # This also holds the others until the file is written: a launcher may kill all once one has ended.
            raise _stop(in_any_process(signal.SIGTERM in received), advice)

    with contextlib.ExitStack() as handlers:
        try:
            yield listen
        except LostProcessError as error:
            if latest is None:
                raise
            save(latest)
            if received:
                raise _stop(signal.SIGTERM in received, advice) from error
            raise LostProcessError(f"{error}; {advice}") from error
    if received:
        raise _stop(signal.SIGTERM in received, "the fit had finished, and its result is written")


def _stop(terminated: bool, outcome: str) -> BaseException:
    return Terminated(f"terminated; {outcome}") if terminated else KeyboardInterrupt(f"interrupted; {outcome}")
