"""`python -m ptyjax` is the `ptyjax` command."""

import sys

from .cli.main import program

sys.exit(program())
