"""A source of finite size, or a stage that shakes: the beam is at several positions at once."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..numerics.arrays import Values

# Three points with an RMS distance of 1 from their middle along any axis.
_ANGLES = 2 * np.pi * (np.arange(3) + 0.25) / 3
_POINTS = (2**0.5 * np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], axis=1)).astype(np.float32)
_FIRST_SIZE = 0.7


class Source(Effect):
    """The beam is at the three corners of a triangle, with this RMS spread along each axis, in pixels."""

    size: Float[Values, ""] = array_field(0.0)

    least_curvature = 1e-4

    def on_exposure(self, exposure: Exposure) -> Exposure:
        amplitudes = jnp.where(self.size == 0, np.arange(3) == 0, 3**-0.5).astype(self.size.dtype)
        return exposure.split(amplitudes, self.size * _POINTS[None])

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Source", Waves]:
        return Source(np.array(_FIRST_SIZE)), waves

    def on_report(self, waves: Waves) -> str:
        return f"a source of {abs(float(self.size)):.2g} pixels RMS"
