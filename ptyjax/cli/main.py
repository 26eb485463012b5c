"""The entry point: parse, run one command, and turn bad input into one line."""

import importlib
import sys
from collections.abc import Sequence

from ..errors import InputError
from .arguments import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 2 on bad input, and 130 on Ctrl-C."""
    arguments = build_parser().parse_args(argv)
    try:
        importlib.import_module(f".{arguments.command}", __package__).run(arguments)
    except InputError as error:
        print(f"ptyjax: {' '.join(str(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("ptyjax: interrupted", file=sys.stderr)
        return 130
    return 0
