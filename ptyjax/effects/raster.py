"""A raster whose rotation and scale are known only roughly."""

from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure


class Raster(Effect):
    """Small turns and stretches of the whole raster. A result's `positions` include them."""

    amounts: Float[Array, " ways"]
    ways: Float[Array, "frames ways 2"]
    """How a unit amount moves each frame."""
    leeway: Float[Array, " ways"]
    """How far calibration may be off. Out of focus, a weak specimen hardly tells a stretch from a defocus."""
    per_frame, held, least_curvature = ("ways",), ("ways", "leeway"), 1e-3

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(shift=(self.amounts[:, None] * self.ways).sum(axis=1, keepdims=True))

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return ((self.amounts / self.leeway) ** 2).sum() / 2

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {}, waves

    def on_restore(self, entries: object, waves: Waves, setting: Setting) -> None:
        return None

    def on_report(self, waves: Waves) -> str:
        return "calibration refined"
