"""`ptyjax reconstruct`."""

from argparse import Namespace

import jax

from ..errors import InputError
from .processes import joined
from .series import reconstruct_series
from .settings import with_settings
from .solving import reconstruct_one


def run(arguments: Namespace) -> None:
    """One scan into a file, or a series into a folder."""
    if arguments.settings:
        arguments = with_settings(arguments, arguments.settings)
    if arguments.scan is None:
        raise InputError("give a SCAN, or --settings RESULT to repeat a run")
    with joined(arguments), jax.enable_x64(arguments.double):
        if arguments.more or arguments.to_folder:
            reconstruct_series(arguments)
        else:
            reconstruct_one(arguments)
