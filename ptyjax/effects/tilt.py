"""A thick specimen that leans against the beam."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import separable_phase


class Tilt(Effect):
    """The specimen's axis leans, so the beam moves this many pixels against it from one slice to the next."""

    drift: Float[Array, " axes"] = None  # type: ignore[assignment]
    _order, _stiffness, _may_idle = Order.DEPTH, 1e-4, True

    def _onward(self, window: tuple[int, ...], gaps: float) -> Complex[Array, "*window"]:
        return separable_phase(gaps * self.drift[None], [-2 * np.pi * np.fft.fftfreq(n) for n in window])[0, 0]

    def _sized(self, setting: Setting) -> "Tilt":
        return Tilt(jnp.zeros(setting.mean.ndim, setting.unit.dtype))

    def _is_worth_trying(self, waves: Waves, setting: Setting) -> bool:
        return len(waves.object) > 1

    def _words(self, waves: Waves) -> str:
        return "specimen tilt fitted"
