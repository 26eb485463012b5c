"""A thick specimen that leans against the beam."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import separable_phase

# A drift of fewer pixels than this, through the whole depth, is not worth a word.
_NOTICED = 0.3
# Sheared slices give the same frames as a tilt. So it shows only where the slices are alike, as along columns of atoms,
# and is fitted unasked only under electrons, from this many slices up.
COLUMNS = 4


class Tilt(Effect):
    """The specimen's axis leans, so the beam moves this many pixels against it from one slice to the next."""

    drift: Float[Array, " axes"] = None  # type: ignore[assignment]
    _order, _stiffness = Order.DEPTH, 1e-4

    def _onward(self, window: tuple[int, ...], gaps: float) -> Complex[Array, "*window"]:
        return separable_phase(gaps * self.drift[None], [-2 * np.pi * np.fft.fftfreq(n) for n in window])[0, 0]

    def _sized(self, setting: Setting) -> "Tilt":
        return Tilt(jnp.zeros(setting.mean.ndim, setting.unit.dtype))

    def _words(self, waves: Waves) -> str:
        moved = float(np.linalg.norm(self.drift)) * (len(waves.object) - 1)
        return f"a specimen tilt of {moved:.2g} pixels from top to bottom" * (moved > _NOTICED)
