"""A beam whose focus and direction change from frame to frame."""

from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves, array_field, or_zeros
from ..model.exposure import Exposure
from ..numerics.arrays import Values


class VaryingProbe(Effect):
    """On each axis, a frame's probe has its spectrum times exp(iπ·focus·k²), and is then tilted by detector pixels."""

    focus: Float[Values, "frames axes"] = array_field()
    tilt: Float[Values, "frames axes"] = array_field()

    per_frame = ("focus", "tilt")

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(focus=self.focus[:, None], tilt=self.tilt[:, None])

    def on_prepare(self, setting: Setting) -> "VaryingProbe":
        shape = setting.scan.positions.shape
        return VaryingProbe(or_zeros(self.focus, *shape), or_zeros(self.tilt, *shape))

    def on_report(self, waves: Waves) -> str:
        return "each frame's focus and tilt fitted"
