"""A detector that spreads light to the pixels nearby."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect, Order, Setting, Waves

# The shares that go one and two pixels each way, to begin with. A square has no slope at zero.
_FIRST_SHARES = (0.02, 0.002)


class Blur(Effect):
    """Along each axis in turn, a pixel's neighbours at 1 and 2 get root² times what it keeps."""

    roots: Float[Array, "axes 2"] = None  # type: ignore[assignment]
    _order, _stiffness, _may_idle = Order.DETECTOR, 0.01, True

    def on_frames(self, frames: Float[Array, "frames *detector"]) -> Float[Array, "frames *detector"]:
        for axis, shares in enumerate(self.roots**2, 1):
            near, far = (jnp.roll(frames, step, axis) + jnp.roll(frames, -step, axis) for step in (1, 2))
            frames = (frames + shares[0] * near + shares[1] * far) * (1 / (1 + 2 * shares.sum()))
        return frames

    def _sized(self, setting: Setting) -> "Blur":
        return Blur(jnp.tile(jnp.asarray(_FIRST_SHARES, setting.unit.dtype) ** 0.5, (setting.mean.ndim, 1)))

    def _words(self, waves: Waves) -> str:
        return "detector blur fitted"
