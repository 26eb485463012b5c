"""A stage that moves on during each exposure, as in a fly scan."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..numerics.arrays import Values, namespace

# Gauss and Legendre's three moments of an exposure, counted from its middle, and their weights.
_MOMENTS = np.array([0, -(0.15**0.5), 0.15**0.5], np.float32)
_WEIGHTS = np.array([8, 5, 5], np.float32) / 18
_FIRST_SHARE = 0.6


class Motion(Effect):
    """During an exposure the beam covers this share of the step from one position to the next."""

    share: Float[Values, ""] = array_field(0.0)
    travel: Float[Values, "frames axes"] = array_field()
    """Each frame's step. By default it comes from the scan."""

    per_frame = ("travel",)
    held = ("travel",)
    least_curvature = 1e-3

    def on_exposure(self, exposure: Exposure) -> Exposure:
        weights = jnp.where(self.share == 0, _MOMENTS == 0, _WEIGHTS).astype(self.share.dtype)
        return exposure.split(jnp.sqrt(weights), self.share * _MOMENTS[:, None] * self.travel[:, None])

    def on_prepare(self, setting: Setting) -> "Motion":
        return self if self.travel.size else Motion(self.share, steps_along_lines(setting.scan.positions))

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Motion", Waves]:
        return dataclasses.replace(self, share=np.array(_FIRST_SHARE)), waves

    def on_report(self, waves: Waves) -> str:
        return f"motion over {abs(float(self.share)):.0%} of a step"


def steps_along_lines(positions: Float[Values, "frames axes"]) -> Float[Values, "frames axes"]:
    """The step before or after each frame. At the end of a line, it is the one that is like the step beyond it."""
    xp = namespace(positions)
    after = xp.roll(positions, -1, 0) - positions
    before = xp.roll(after, 1, 0)
    change_after = xp.sum((xp.roll(after, -1, 0) - after) ** 2, axis=1, keepdims=True)
    change_before = xp.sum((xp.roll(before, 1, 0) - before) ** 2, axis=1, keepdims=True)
    return xp.where(change_after <= change_before, after, before)
