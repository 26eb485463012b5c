"""A thick specimen that leans against the beam."""

import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves, array_field, or_zeros
from ..model.exposure import Exposure
from ..numerics.arrays import Values

# A drift of fewer pixels than this, through the whole depth, is not worth a word.
_NOTICED = 0.3


class Tilt(Effect):
    """The specimen's axis leans, so the beam moves this many pixels against it from one slice to the next."""

    drift: Float[Values, " axes"] = array_field()

    least_curvature = 1e-4

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(drift=self.drift)

    def on_prepare(self, setting: Setting) -> "Tilt":
        return Tilt(or_zeros(self.drift, setting.mean.ndim))

    def on_report(self, waves: Waves) -> str:
        moved = float(np.linalg.norm(self.drift)) * (len(waves.object) - 1)
        return f"a specimen tilt of {moved:.2g} pixels from top to bottom" if moved > _NOTICED else ""
