"""The eight orientations of a detector against the positions, numbered as `--orientation` has them."""

import numpy as np
from jaxtyping import Float

from ..numerics.arrays import Values

HALF_TURN = 3
"""An orientation XOR this is that of its twin."""


def turned_positions(
    positions: Float[Values, "frames 2"], orientation: int, pixel: Float[Values, " 2"]
) -> Float[np.ndarray, "frames 2"]:
    """In the axes of frames that would need this orientation to agree with them, whose object has such pixels."""
    flipped = positions * np.array([-1 if orientation & 2 else 1, -1 if orientation & 1 else 1])
    return (flipped * pixel)[:, ::-1] / pixel if orientation & 4 else flipped  # type: ignore[return-value]


def after(first: int, second: int) -> int:
    """The one orientation that does to frames what these two do in turn."""
    marker = np.array([[1.0, 2.0]])
    pixel = np.ones(2)
    both = turned_positions(turned_positions(marker, second, pixel), first, pixel)
    return next(code for code in range(8) if (turned_positions(marker, code, pixel) == both).all())


def orientation_of(
    positions: Float[np.ndarray, "frames axes"], stated: Float[np.ndarray, "frames axes"], pixel: Float[Values, " 2"]
) -> int:
    """The orientation that brings the stated positions nearest to these."""

    def distance(code: int) -> float:
        return float(np.var(positions - turned_positions(stated, code, pixel), axis=0).sum())

    return min(range(8), key=distance) if stated.shape[1] == 2 else 0
