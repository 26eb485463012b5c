"""A stage that moves on during each exposure, as in a fly scan."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure
from ..numerics.compiling import namespace

# Gauss and Legendre's three moments of an exposure, counted from its middle, and their weights.
_MOMENTS, _WEIGHTS = np.array([0, -(0.15**0.5), 0.15**0.5], np.float32), np.array([8, 5, 5], np.float32) / 18
_FIRST_SHARE = 0.6


class Motion(Effect):
    """During an exposure the beam covers a fitted share of the way from one position to the next."""

    share: Float[Any, ""] = None
    travel: Float[Any, "frames axes"] = None
    per_frame, held, least_curvature = ("travel",), ("travel",), 1e-3

    def on_exposure(self, exposure: Exposure) -> Exposure:
        weights = jnp.where(self.share == 0, _MOMENTS == 0, _WEIGHTS).astype(self.share.dtype)
        return exposure.split(jnp.sqrt(weights), self.share * _MOMENTS[:, None] * self.travel[:, None])

    def on_prepare(self, setting: Setting) -> "Motion":
        xp, positions = namespace(setting.scan.positions), setting.scan.positions
        # At the end of a line, the step that is like the one beyond it is the one along the line.
        steps = [xp.roll(positions, -n - 1, 0) - xp.roll(positions, -n, 0) for n in (-2, -1, 0, 1)]
        behind, ahead = (xp.sum((steps[n] - steps[n + 1]) ** 2, axis=1, keepdims=True) for n in (0, 2))
        return Motion(np.zeros(()), xp.where(ahead <= behind, steps[2], steps[1]))

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Motion", Waves]:
        return dataclasses.replace(self, share=np.array(_FIRST_SHARE)), waves

    def on_report(self, waves: Waves) -> str:
        return f"motion over {abs(float(self.share)):.0%} of a step"
