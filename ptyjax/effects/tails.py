"""A beam whose tails leave the window that the detector's pixels span."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves
from ..numerics.compiling import namespace


class Tails(Effect):
    """The window is twice as wide, so the far field is twice as fine, and each pixel sums three points on each axis."""

    spread: Float[Any, ""] = 0.5**0.5
    """The weights are (spread², 2, spread²), scaled to a sum of 2. Simpson's rule has spread² = ½."""
    detector: tuple[int, ...] = eqx.field(static=True, default=())
    least_curvature = 1e-3

    def on_frames(self, frames: Float[Array, "frames *fine"]) -> Float[Array, "frames *detector"]:
        for axis in range(1, frames.ndim):
            middle, edge = (jax.lax.slice_in_dim(frames, first, None, 2, axis) for first in (0, 1))
            frames = (2 * middle + self.spread**2 * (edge + jnp.roll(edge, 1, axis))) * (1 / (1 + self.spread**2))
        return frames

    def on_prepare(self, setting: Setting) -> "Tails":
        return Tails(self.spread, setting.mean.shape)

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Tails", Waves]:
        xp, sides = namespace(waves), zip(waves.probe.shape[1:], self.detector, strict=True)
        rims = [(0, 0), *((k - n // 2, k + n // 2 - n) for n, k in sides)]
        return self, Waves(xp.pad(waves.object, rims, "edge"), xp.pad(waves.probe, rims))

    def on_report(self, waves: Waves) -> str:
        return "window doubled for the beam's tails"
