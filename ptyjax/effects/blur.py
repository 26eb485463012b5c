"""A detector that spreads counts to the pixels nearby."""

import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves, array_field, or_zeros
from ..model.exposure import Exposure
from ..numerics.arrays import Values

# The shares that go one and two pixels each way, to begin with. A square has no gradient at zero.
_FIRST_SHARES = (0.02, 0.002)


class Blur(Effect):
    """Along each axis in turn, a pixel's neighbours at 1 and 2 get root² times what it keeps."""

    roots: Float[Values, "axes 2"] = array_field()

    least_curvature = 0.01

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(blur=self.roots)

    def on_prepare(self, setting: Setting) -> "Blur":
        return Blur(or_zeros(self.roots, 2) + np.zeros((setting.mean.ndim, 2)))

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Blur", Waves]:
        return Blur(self.roots + np.sqrt(_FIRST_SHARES)), waves

    def on_report(self, waves: Waves) -> str:
        return "detector blur fitted"
