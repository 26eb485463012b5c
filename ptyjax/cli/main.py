"""The entry point: parse, run one command, and turn bad input into one line."""

import gc
import importlib
import io
import os
import shlex
import sys
from collections.abc import Sequence
from typing import NoReturn

from ..cache_folder import open_cache
from ..errors import printable
from ..machine import cores
from . import painter
from .arguments import build_parser
from .failure import report_failure
from .termination import stop_on_sigterm


def program() -> NoReturn:
    """`main` for a process of its own. Loading and tracing make millions of objects, and nearly all of them last."""
    gc.set_threshold(1_000_000)
    # Our matrices are small, and BLAS's idle threads spin on the cores that the fit needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Nobody reads where each operation of a program was written, and noting that slows its tracing.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    if sys.argv[1:2] == ["reconstruct"] and cores() > 1:
        painter.start()
    stop_on_sigterm()
    status = main()
    print(end="", flush=True)
    painter.stop()
    # Every file is closed by now, and taking the interpreter apart would take a twentieth of a small run.
    os._exit(status)


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, and otherwise the status that `failure.explain` gives."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal without µ must not lose a finished run's summary.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    arguments.typed = printable(shlex.join(["ptyjax", *map(str, sys.argv[1:] if argv is None else argv)]))
    open_cache()
    try:
        importlib.import_module(f".{arguments.command}", __package__).run(arguments)
    except BaseException as error:
        return report_failure(error)
    return 0
