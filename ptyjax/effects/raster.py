"""A raster whose rotation and scale are known only roughly."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..model.microscope import Calibration

# Of the rotation, in radians, and of the scale.
_LEEWAY = (0.05, 0.01)


class Raster(Effect):
    """Small turns and stretches of the whole raster. A result's `positions` include them."""

    amounts: Float[Array, " ways"]
    ways: Float[Array, "frames ways 2"]
    """How a unit amount moves each frame. Its RMS is one pixel."""
    leeway: Float[Array, " ways"]
    """How far calibration may be off. Out of focus, a weak specimen hardly tells a stretch from a defocus."""
    per_frame, held, _order, _stiffness = ("ways",), ("ways", "leeway"), Order.RASTER, 1e-3

    def _penalty(self, waves: Waves) -> Float[Array, ""]:
        return jnp.sum((self.amounts / self.leeway) ** 2) / 2

    def _shifts(self) -> Float[Array, "frames 2"]:
        return jnp.sum(self.amounts[:, None] * self.ways, axis=1)

    def _words(self, waves: Waves) -> str:
        return "calibration refined"

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {}


def raster_of(known: Calibration, positions: Float[Any, "frames 2"]) -> Raster | None:
    """The turn, and the stretch along each axis, unless they were stated."""
    offsets = positions - positions.mean(axis=0)
    offsets = offsets / (radius := (offsets**2).sum(axis=1).mean() ** 0.5)
    ways = [] if "rotation" in known._stated else [offsets[:, ::-1] * np.array([-1, 1])]
    ways += [] if "pixel_size" in known._stated else [offsets, offsets * np.array([-1, 1])]
    stack = np.stack if isinstance(offsets, np.ndarray) else jnp.stack
    shares = np.array(_LEEWAY)[[0] * ("rotation" not in known._stated) + [1, 1] * ("pixel_size" not in known._stated)]
    return Raster(np.zeros(len(ways)), stack(ways, axis=1), radius * shares) if ways else None  # type: ignore[arg-type]
