"""A stage that is not where it says."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves


class Positions(Effect):
    """A correction of each position, in pixels. A result has it in its `positions`."""

    own: Float[Array, "frames axes"] = None  # type: ignore[assignment]
    per_frame = ("own",)

    def _shifts(self) -> Float[Array, "frames axes"]:
        return self.own

    def _sized(self, setting: Setting) -> "Positions":
        return Positions(jnp.zeros(setting.scan.positions.shape, setting.unit.dtype))

    def _words(self, waves: Waves) -> str:
        return "positions refined"

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {}
