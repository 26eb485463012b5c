"""The entry point: parse, run one command, and turn bad input into one line."""

import contextlib
import gc
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError, printable
from .arguments import build_parser


def program() -> int:
    """`main` for a process of its own. Loading and tracing make millions of objects, and nearly all of them last."""
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 on bad input, and 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # A terminal without µ must not lose a finished run's summary.
    arguments = build_parser().parse_args(argv)
    _keep_compilations()
    try:
        importlib.import_module(f".{arguments.command}", __package__).run(arguments)
    except InputError as error:
        print(f"ptyjax: {printable(str(error))}", file=sys.stderr)
        return 2
    except MemoryError:
        print("ptyjax: out of memory; try --crop, --bin or --frames", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("ptyjax: interrupted", file=sys.stderr)
        return 130
    return 0


def _keep_compilations() -> None:
    """Turn on JAX's compilation cache, unless the user has set one or JAX is already in use."""
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    with contextlib.suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ptyjax"
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
            # A killed run can leave half an entry. JAX then compiles again, and need not say so.
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
