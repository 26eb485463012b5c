"""A detector that saturates, once its frames are corrected."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float


@dataclasses.dataclass(frozen=True)
class Ceiling:
    """A dark frame or a flat field gives each pixel its own ceiling. All are clipped at the lowest that matters."""

    raw: float
    level: float
    """It is NaN if pixels are to be binned: a sum with a saturated part says too little."""

    def __call__(
        self, frames: Float[np.ndarray, "n *detector"], is_full: Bool[np.ndarray, "n *detector"]
    ) -> np.ndarray:
        return np.where(is_full | (frames > self.level), frames.dtype.type(self.level), frames)


def ceiling_of(
    raw: float, sample: Float[np.ndarray, "n *detector"], corrected: Float[np.ndarray, "*detector"]
) -> Ceiling:
    """From raw frames, and a saturated one after its corrections."""
    near = (sample > raw / 2).any(axis=0) & (corrected > 0)
    return Ceiling(raw, float(corrected[near].min() if near.any() else np.nanmedian(corrected)))
