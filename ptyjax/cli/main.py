"""The entry point: parse, run one command, and turn bad input into one line."""

import importlib
import io
import sys
from collections.abc import Sequence

from ..errors import InputError, printable
from .arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 on bad input, and 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(
            errors="backslashreplace"
        )  # A terminal without µ must not lose a finished run's summary.
    arguments = build_parser().parse_args(argv)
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
