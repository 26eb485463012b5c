"""A PNG image."""

from typing import IO

import numpy as np

from .store import optional_module

# The bytes of the header that give the bits of a value, and the kind of colour, which is 0 for plain grey.
_DEPTH = 24
_COLOUR = 25


def read_png(file: IO[bytes]) -> np.ndarray:
    """Its values as they are stored, with any channels last."""
    from PIL import Image

    content = file.read()
    if content[_DEPTH] == 16 and content[_COLOUR] != 0:  # Pillow would keep the upper 8 bits alone.
        return optional_module("imagecodecs", "a PNG with several channels of 16 bits").png_decode(content)
    with Image.open(file) as image:
        return np.asarray(image.convert("RGB") if image.mode == "P" else image)
