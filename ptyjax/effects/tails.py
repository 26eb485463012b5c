"""A beam whose tails leave the window that the detector's pixels span."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves, array_field
from ..numerics.arrays import Values, namespace


class Tails(Effect):
    """The window is twice as wide, so the far field is twice as fine, and each pixel sums three points on each axis."""

    spread: Float[Values, ""] = array_field(0.5**0.5)
    """The weights are (spread², 2, spread²), scaled to a sum of 2. Simpson's rule has spread² = ½."""

    least_curvature = 1e-3

    def on_frames(self, frames: Float[Array, "frames *fine"]) -> Float[Array, "frames *detector"]:
        for axis in range(1, frames.ndim):
            middle = jax.lax.slice_in_dim(frames, 0, None, 2, axis)
            edge = jax.lax.slice_in_dim(frames, 1, None, 2, axis)
            frames = (2 * middle + self.spread**2 * (edge + jnp.roll(edge, 1, axis))) * (1 / (1 + self.spread**2))
        return frames

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Tails", Waves]:
        """Widen the window about its middle, and the object with it."""
        xp = namespace(waves)
        sides = zip(waves.probe.shape[1:], setting.mean.shape, strict=True)
        rims = [(0, 0), *((detector - window // 2, detector + window // 2 - window) for window, detector in sides)]
        return self, Waves(xp.pad(waves.object, rims, "edge"), xp.pad(waves.probe, rims))

    def on_report(self, waves: Waves) -> str:
        return "window doubled for the beam's tails"
