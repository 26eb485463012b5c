"""A source of finite size, or a stage that shakes: the beam is in several places at once."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure

# Three points with an RMS distance of 1 from their middle along any axis.
_POINTS = (2**0.5 * np.exp(2j * np.pi * (np.arange(3) + 0.25) / 3)).astype(np.complex64).view(np.float32).reshape(3, 2)
_FIRST_SIZE = 0.7


class Source(Effect):
    """The beam is at the three corners of a triangle, with this RMS spread along each axis, in pixels."""

    size: Float[Any, ""] = 0.0
    least_curvature = 1e-4

    def on_exposure(self, exposure: Exposure) -> Exposure:
        amplitudes = jnp.where(self.size == 0, np.arange(3) == 0, 3**-0.5).astype(self.size.dtype)
        return exposure.split(amplitudes, self.size * _POINTS[None])

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Source", Waves]:
        return Source(_FIRST_SIZE), waves

    def on_report(self, waves: Waves) -> str:
        return f"a source of {abs(float(self.size)):.2g} pixels RMS"
