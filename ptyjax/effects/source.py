"""A source of finite size, or a stage that shakes: the beam is in several places at once."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import shift_ramp

# Three points with an RMS distance of 1 from their middle along any axis.
_POINTS = 2**0.5 * np.array([[np.cos(angle), np.sin(angle)] for angle in 2 * np.pi * (np.arange(3) + 0.25) / 3])
_FIRST_SIZE = 0.7


class Source(Effect):
    """The beam is at the three corners of a triangle, with this RMS spread along each axis, in pixels."""

    size: Float[Array, ""] = None  # type: ignore[assignment]
    _order, _stiffness = Order.SOURCE, 1e-4

    def on_probe(self, probes: Complex[Array, "frames modes *window"]) -> Complex[Array, "frames states *window"]:
        ramps = shift_ramp(self.size * _POINTS.astype(self.size.dtype), probes.shape[2:]) * 3**-0.5
        return jnp.fft.ifft2(jnp.fft.fft2(probes)[:, None] * ramps).reshape(len(probes), -1, *probes.shape[2:])

    def _sized(self, setting: Setting) -> "Source":
        return Source(jnp.asarray(_FIRST_SIZE, setting.unit.dtype))

    def _words(self, waves: Waves) -> str:
        return f"a source of {abs(float(self.size)):.2g} pixels RMS"
