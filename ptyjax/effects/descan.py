"""An electron beam that moves on the detector as it scans."""

from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure


class Descan(Effect):
    """The beam's tilt, in detector pixels, is in proportion to the distance from the raster's middle, in steps."""

    slopes: Float[Array, "2 2"]
    cells: Float[Array, "frames 2"]
    per_frame, held = ("cells",), ("cells",)

    @property
    def tilts(self) -> Float[Array, "frames 2"]:
        return (self.cells[:, :, None] * self.slopes).sum(axis=1)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(tilt=self.tilts[:, None])

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {"Descan.slopes": self.slopes, "Descan.tilt": self.tilts}, waves

    def on_report(self, waves: Waves) -> str:
        return "descan fitted"
