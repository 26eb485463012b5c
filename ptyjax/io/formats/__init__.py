"""What the arrays in a file mean. Each format's `describe` returns a `Description`, or None if the file is not its."""

from ..containers.store import Store
from ..options import Options
from . import (
    cxi,
    dectris,
    emd,
    fold_slice,
    headers,
    hyperspy,
    led_images,
    native,
    nion,
    plain,
    ptylab,
    ptypy,
    stempy,
    tike,
)
from .angles import stated_angles
from .description import Description

_FORMATS = (headers, led_images, native, cxi, ptylab, ptypy, dectris, hyperspy, emd, fold_slice, tike, nion, stempy)


def describe(store: Store, options: Options) -> Description:
    """Recognise a file by its content."""
    for module in _FORMATS:
        if found := module.describe(store, options):
            found.frames = found.frames if options.data is None else plain.named_frames(store, options.data)
            break
    else:
        found = plain.describe(store, options)
    stated = stated_angles(store)
    found.angles = found.angles if stated is None or found.format == "fold_slice" else stated
    return found
