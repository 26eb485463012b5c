"""What the source and the detector do to ideal frames."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float


class Detector(eqx.Module):
    """A part to apply to the frames of `measure`: min(frame_scale · frames + background, saturation).

    Args:
        frame_scale: The beam's intensity in each frame.
        background: Counts that are added to every frame, laid out like one.
        saturation: The most that a pixel can record.
    """

    frame_scale: Float[ArrayLike, " #frames"] = 1.0
    background: Float[ArrayLike, "*#detector"] = 0.0
    saturation: Float[ArrayLike, ""] | None = None

    def __call__(self, frames: Float[ArrayLike, "frames *detector"]) -> Float[Array, "frames *detector"]:
        ideal = jnp.asarray(frames)
        scale = jnp.asarray(self.frame_scale, ideal.dtype).reshape(-1, *[1] * (ideal.ndim - 1))
        recorded = scale * ideal + jnp.asarray(self.background, ideal.dtype)
        return recorded if self.saturation is None else jnp.minimum(recorded, self.saturation)
