"""`python -m ptyjax` is the `ptyjax` command."""

from .cli.main import program

program()
