"""A thick specimen that leans against the beam."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure

# A drift of fewer pixels than this, through the whole depth, is not worth a word.
_NOTICED = 0.3


class Tilt(Effect):
    """The specimen's axis leans, so the beam moves this many pixels against it from one slice to the next."""

    drift: Float[Any, " axes"] = None
    least_curvature = 1e-4

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(drift=self.drift)

    def on_prepare(self, setting: Setting) -> "Tilt":
        return Tilt(np.zeros(setting.mean.ndim))

    def on_report(self, waves: Waves) -> str:
        moved = float(np.linalg.norm(self.drift)) * (len(waves.object) - 1)
        return f"a specimen tilt of {moved:.2g} pixels from top to bottom" * (moved > _NOTICED)
