"""The entry point: parse, run one command, and turn bad input into one line."""

import contextlib
import gc
import importlib
import io
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from ..errors import printable
from ..machine import SHELF
from .arguments import build_parser
from .failure import report_failure
from .termination import stop_on_sigterm


def program() -> int:
    """`main` for a process of its own. Loading and tracing make millions of objects, and nearly all of them last."""
    gc.set_threshold(1_000_000)
    # Our matrices are small, and BLAS's idle threads spin on the cores that the fit needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Nobody reads where each operation of a program was written, and noting that slows its tracing.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    stop_on_sigterm()
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, and otherwise the status that `failure.explain` gives."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A terminal without µ must not lose a finished run's summary.
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = build_parser().parse_args(argv)
    arguments.typed = printable(shlex.join(["ptyjax", *map(str, sys.argv[1:] if argv is None else argv)]))
    _keep_compilations()
    try:
        importlib.import_module(f".{arguments.command}", __package__).run(arguments)
    except BaseException as error:
        return report_failure(error)
    return 0


def _keep_compilations() -> None:
    """Keep compiled programs, where the user has JAX's cache if anywhere, unless JAX is already in use."""
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if "jax" in sys.modules or given == "" or "://" in (given or ""):
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(given or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "ptyjax"))
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ[SHELF] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            # A killed run can leave half an entry. JAX then compiles again, and need not say so.
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
