"""The one exception that bad input raises."""


class InputError(ValueError):
    """An argument or a file cannot be used. The message names it, says why, and fits on one line."""
