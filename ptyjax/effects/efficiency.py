"""A detector whose pixels differ in efficiency, with no flat field to say how."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves, array_field, or_zeros
from ..numerics.arrays import Values

# The logarithm of a pixel's efficiency is expected within this of zero. That settles the pixels that see no light.
_SPREAD = 0.3


class Efficiency(Effect):
    """A factor on each pixel of every frame. Zero frequency is first."""

    logarithm: Float[Values, "*detector"] = array_field()

    def on_frames(self, frames: Float[Array, "frames *detector"]) -> Float[Array, "frames *detector"]:
        return frames * jnp.exp(self.logarithm)

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return jnp.sum((self.logarithm / _SPREAD) ** 2) / 2

    def on_prepare(self, setting: Setting) -> "Efficiency":
        return Efficiency(or_zeros(self.logarithm, *setting.mean.shape))

    def on_report(self, waves: Waves) -> str:
        return "each pixel's efficiency fitted, which --flat would give"
