"""Images from which a floor was taken, and that were then clipped at zero. A zero there is only an upper bound."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

# Zeros pile up if there are this many times more than at the next level, while the levels after that thin out slowly.
_PILE_UP = 4.0
_SLOWLY = 0.5
_LEAST_ZEROS = 0.2
# The noise is read from this share of the images, the darkest, if they have so many pixels above zero.
_DARKEST = 0.3
_FEWEST_PIXELS = 200
# The share of pixels above the floor is counted in a square of this side.
_NEIGHBOURHOOD = 7


class Floor(NamedTuple):
    """In the images' units."""

    height: float
    """How much more was taken than the camera's own offset."""
    noise: float

    def restored(self, images: Float[np.ndarray, "n rows columns"]) -> Float[np.ndarray, "n rows columns"]:
        """With the floor put back, and in place of each zero the mean of the values that it may have had.

        How many pixels nearby are above the floor shows how far below it the light is.
        """
        is_clipped = images == 0
        share = scipy.ndimage.uniform_filter(1 - is_clipped.astype(images.dtype), (1, _NEIGHBOURHOOD, _NEIGHBOURHOOD))
        depth = np.minimum(-scipy.special.ndtri(share.clip(1e-6, 0.9)), self.height / self.noise)
        below = self.height - self.noise * (depth + _density(depth) / scipy.special.ndtr(depth))
        return np.where(is_clipped, below, images + self.height).astype(images.dtype)


def find_floor(images: Float[np.ndarray, "n rows columns"]) -> Floor | None:
    """From the darkest images, whose pixels above zero are taken for the tail of Gaussian noise."""
    order = np.argsort(np.nan_to_num(images).mean(axis=(1, 2)))
    dark = images[order[: max(round(_DARKEST * len(images)), 1)]]
    tail = dark[dark > 0]
    zeros = np.sum(dark == 0)
    if np.any(dark < 0) or zeros < _LEAST_ZEROS * dark.size or len(tail) < _FEWEST_PIXELS:
        return None
    _, counts = np.unique(tail, return_counts=True)
    if len(counts) < 4 or zeros < _PILE_UP * counts[0] or counts[2] < _SLOWLY**2 * counts[0]:
        return None
    share = len(tail) / (len(tail) + zeros)
    depth = -scipy.special.ndtri(share)
    noise = float(np.median(tail) / (-scipy.special.ndtri(share / 2) - depth))
    return Floor(max(depth, 0) * noise, noise)


def _density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
