"""An electron beam that moves on the detector as it scans."""

from jaxtyping import Float

from ..model.effect import Effect, Entries, Setting, Waves
from ..model.exposure import Exposure
from ..numerics.arrays import Values


class Descan(Effect):
    """The beam's tilt, in detector pixels, is `cells` times `matrix`."""

    matrix: Float[Values, "2 2"]
    cells: Float[Values, "frames 2"]
    """Each frame's distance from the raster's middle, in steps."""

    per_frame = ("cells",)
    held = ("cells",)

    @property
    def tilts(self) -> Float[Values, "frames 2"]:
        return (self.cells[:, :, None] * self.matrix).sum(axis=1)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(tilt=self.tilts[:, None])

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {"Descan.slopes": self.matrix, "Descan.tilt": self.tilts}, waves

    def on_report(self, waves: Waves) -> str:
        return "descan fitted"
