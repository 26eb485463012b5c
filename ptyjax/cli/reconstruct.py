"""`ptyjax reconstruct`."""

from argparse import Namespace

import jax

from .processes import joined
from .series import reconstruct_series
from .solving import reconstruct_one


def run(arguments: Namespace) -> None:
    """One scan into a file, or a series into a folder."""
    with joined(arguments), jax.enable_x64(arguments.double):
        if arguments.more or arguments.to_folder:
            reconstruct_series(arguments)
        else:
            reconstruct_one(arguments)
