"""What a fit needs in order to converge, and so to have a derivative, where the frames say next to nothing."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Illumination, Setting, Waves, array_field
from ..model.prior import Prior
from ..numerics.arrays import Values
from ..numerics.elementary import abs2, cyclic_centre
from .roughness import squared_steps

# In pixels, and for the power as a share.
_GAUGE_LEEWAY = 0.001
# For a step between pixels.
_RIM_LEEWAY = 0.3


class Anchor(Prior):
    """For the sake of the dim rim, it takes the object as smooth. Like any prior it fades as the noise does.

    With a probe that is refined, it keeps the gauge as it was when the fit last settled: the probe's power, position
    and direction.
    """

    gauge: Float[Values, " n"] = array_field()

    held = ("gauge",)

    def on_prepare(self, setting: Setting) -> "Anchor":
        return Anchor(np.zeros(1 + 2 * setting.mean.ndim))

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple["Anchor", Waves]:
        return Anchor(_gauge(waves.probe)), waves

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        on_probe = jnp.sum((_gauge(waves.probe) - self.gauge) ** 2)
        # The probe's power keeps this the same, whatever share of a common factor the object has.
        on_object = squared_steps(waves.object).sum() * abs2(waves.probe).sum(axis=0).mean()
        return (on_object / _RIM_LEEWAY**2 + on_probe / _GAUGE_LEEWAY**2) / 2

    def on_report(self, waves: Waves) -> str:
        return "a weak smoothness prior, so that the dim rim converges in double precision"


def _gauge(probe: Complex[Values, "modes *window"]) -> Float[Array, " n"]:
    power = abs2(probe).sum()
    centre = cyclic_centre(abs2(probe).sum(axis=0)) % 1 * np.array(probe.shape[1:], power.dtype)
    currents = [(jnp.conj(probe) * jnp.roll(probe, -1, axis)).imag.sum() for axis in range(1, probe.ndim)]
    direction = [side / (2 * np.pi) * current / power for side, current in zip(probe.shape[1:], currents, strict=True)]
    return jnp.stack([jnp.log(power), *centre, *direction])
