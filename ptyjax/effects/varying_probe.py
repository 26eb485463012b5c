"""A beam whose focus and direction change from frame to frame."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure


class VaryingProbe(Effect):
    """On each axis, a frame's probe has its spectrum times exp(iπ·focus·k²), and is then tilted by detector pixels."""

    focus: Float[Any, "frames axes"] = None
    tilt: Float[Any, "frames axes"] = None
    per_frame = ("focus", "tilt")

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(focus=self.focus[:, None], tilt=self.tilt[:, None])

    def on_prepare(self, setting: Setting) -> "VaryingProbe":
        return VaryingProbe(*np.zeros((2, *setting.scan.positions.shape)))

    def on_report(self, waves: Waves) -> str:
        return "each frame's focus and tilt fitted"
