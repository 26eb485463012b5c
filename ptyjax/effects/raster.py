"""A raster whose rotation and scale are known only roughly."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect, Order, Setting, Waves


class Raster(Effect):
    """A change of the raster's two steps, in pixels. A result's `positions` include it."""

    change: Float[Array, "2 2"]
    cells: Float[Array, "frames 2"]
    per_frame, held, _order = ("cells",), ("cells",), Order.RASTER

    def _shifts(self) -> Float[Array, "frames 2"]:
        return jnp.sum(self.cells[:, :, None] * self.change, axis=1)

    def _words(self, waves: Waves) -> str:
        return "rotation and pixel refined"

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {}
