"""A beam whose focus and direction change from frame to frame."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import separable_phase, tilt_ramp


class VaryingProbe(Effect):
    """On each axis, a frame's probe has its spectrum times exp(iπ·focus·k²), and is then tilted by detector pixels."""

    focus: Float[Array, "frames axes"] = None  # type: ignore[assignment]
    tilt: Float[Array, "frames axes"] = None  # type: ignore[assignment]
    per_frame, _order, _may_idle = ("focus", "tilt"), Order.BEAM, True

    def on_probe(self, probes: Complex[Array, "frames modes *window"]) -> Complex[Array, "frames modes *window"]:
        axes, window = range(2, probes.ndim), probes.shape[2:]
        curves = separable_phase(self.focus, [np.pi * np.fft.fftfreq(n) ** 2 for n in window])
        return jnp.fft.ifftn(jnp.fft.fftn(probes, axes=axes) * curves, axes=axes) * tilt_ramp(self.tilt, window)

    def _sized(self, setting: Setting) -> "VaryingProbe":
        return VaryingProbe(*jnp.zeros((2, *setting.scan.positions.shape), setting.unit.dtype))

    def _words(self, waves: Waves) -> str:
        return "each frame's focus and tilt fitted"
