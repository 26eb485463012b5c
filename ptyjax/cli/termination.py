"""Stopping at once on SIGTERM, for as long as there is no fit to save. Nothing here imports JAX."""

import contextlib
import os
import signal
import socket
import threading
from typing import Any

from ..io.writing.atomic import abandon_writing
from .failure import Terminated, report_failure


def stop_on_sigterm() -> None:
    """From now on SIGTERM ends this process, unless another handler has taken over.

    Python runs a handler only between its own instructions, and a compilation, a solver's one program or a wait for
    other processes can last minutes. So a thread hears of the signal too.
    """
    heard, told = socket.socketpair()
    told.setblocking(False)

    def watch() -> None:
        with heard, told:
            while numbers := heard.recv(64):
                if signal.SIGTERM in numbers and signal.getsignal(signal.SIGTERM) is _stop:
                    _stop(signal.SIGTERM, None)

    signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGTERM, _stop)
    threading.Thread(target=watch, name="ptyjax-sigterm", daemon=True).start()


def _stop(*_: Any) -> None:
    abandon_writing()
    with contextlib.suppress(OSError, RuntimeError):  # The terminal may be gone, or in the middle of another line.
        report_failure(Terminated())
    os._exit(128 + signal.SIGTERM)
