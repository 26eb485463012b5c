"""A smooth haze, which differs from frame to frame."""

import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Entries, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..numerics.arrays import Values, namespace
from ..numerics.elementary import combined

# The share is kept from going negative by an absolute value, which is rounded over this width.
_ROUNDED = 1e-3


class StrayLight(Effect):
    """As a share of each frame's mean count, in which the misfit curves alike for bright frames and dark ones."""

    share: Float[Values, " frames"]
    counts: Float[Values, " frames"]
    """Each frame's mean."""
    is_bright: Float[Values, " frames"]
    """1 for a bright image, where haze is hard to tell from a lower contrast."""
    bright_share: Float[Values, " frames"] = array_field()
    """It stands for `share` in those."""
    shape: Float[Values, " 5"] = array_field()
    """The terms of its logarithm across the detector, up to the second order. All frames share them."""

    per_frame = ("share", "counts", "is_bright", "bright_share")
    held = ("counts", "is_bright")
    delicate = ("shape", "bright_share")

    @property
    def level(self) -> Float[Values, " frames"]:
        share = self.share + self.is_bright * (self.bright_share - self.share)
        return self.counts * ((share**2 + _ROUNDED**2) ** 0.5 - _ROUNDED)

    def on_prepare(self, setting: Setting) -> "StrayLight":
        """Where the absolute value is rounded the misfit hardly curves, and a first step would go far too far."""
        share = np.maximum(self.share, 2 * _ROUNDED)
        return StrayLight(share, self.counts / setting.unit, self.is_bright, share, np.zeros(5))

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure._replace(background=haze_pattern(self.shape, exposure.probe.shape[1:]), haze=self.level)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {"StrayLight.level": setting.unit * self.level, "StrayLight.shape": self.shape}, waves

    def on_report(self, waves: Waves) -> str:
        return "stray light fitted"


def haze_pattern(shape: Float[Values, " 5"], detector: tuple[int, ...]) -> Float[Values, "rows columns"]:
    """The factor on the level in each pixel, with the detector's middle first."""
    row, column = np.meshgrid(*(2 * np.fft.fftfreq(side) for side in detector), indexing="ij")
    basis = np.stack([row, column, row * column, row**2 - 1 / 4, column**2 - 1 / 4]).astype(shape.dtype)
    xp = namespace(shape)
    return xp.exp(xp.tanh(combined(shape, basis)))
