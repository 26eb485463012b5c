"""A raster whose rotation and scale are known only roughly."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect, Entries, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..numerics.arrays import Values


class Raster(Effect):
    """Small turns and stretches of the whole raster. A result's `positions` include them."""

    amounts: Float[Values, " terms"] = array_field()
    basis: Float[Values, "frames terms 2"] = array_field()
    """How a unit amount moves each frame."""
    leeway: Float[Values, " terms"] = array_field()
    """How far calibration may be off. Out of focus, a weak specimen hardly tells a stretch from a defocus."""

    per_frame = ("basis",)
    held = ("basis", "leeway")
    least_curvature = 1e-3

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(shift=(self.amounts[:, None] * self.basis).sum(axis=1, keepdims=True))

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return jnp.sum((self.amounts / self.leeway) ** 2) / 2

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {}, waves

    def on_restore(self, entries: Entries, waves: Waves, setting: Setting) -> None:
        return None

    def on_report(self, waves: Waves) -> str:
        return "calibration refined"
