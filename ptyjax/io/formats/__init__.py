"""What the arrays in a file mean. Each format's `describe` returns a `Description`, or None if the file is not its."""

from ..containers.store import Store
from ..options import Options
from . import cxi, emd, native, plain, ptylab, tike
from .description import Description


def describe(store: Store, options: Options) -> Description:
    """Recognise a file by its content."""
    for module in (native, cxi, ptylab, emd, tike):
        if found := module.describe(store):
            found.frames = found.frames if options.data is None else plain.named_frames(store, options.data)
            return found
    return plain.describe(store, options)
