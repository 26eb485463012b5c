"""A beam whose intensity changes from frame to frame."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..fitting.statistics import CHANCE, Statistics
from ..model.effect import Effect, Order, Setting, Waves


class FrameScale(Effect):
    """A factor on each frame, with mean 1. A lost exposure's is given as 0."""

    logarithm: Float[Array, " frames"] = None  # type: ignore[assignment]
    per_frame, _order = ("logarithm",), Order.INTENSITY

    def on_frames(self, frames: Float[Array, "frames *detector"]) -> Float[Array, "frames *detector"]:
        return frames * jnp.exp(self.logarithm).reshape(-1, *[1] * (frames.ndim - 1))

    def _sized(self, setting: Setting) -> "FrameScale":
        return FrameScale(jnp.zeros_like(setting.used))

    def _settled(self, waves: Waves, setting: Setting) -> tuple["FrameScale", Waves]:
        mean = jnp.sum(setting.used * jnp.exp(self.logarithm)) / setting.used.sum()
        x = waves.object * mean ** (0.5 / len(waves.object))
        return FrameScale(self.logarithm - jnp.log(mean)), waves._replace(object=x)

    def _is_called_for(self, found: Statistics) -> Any:
        """Whole frames ask for more light, or for less."""
        return jnp.var(found.frame_scores) > CHANCE

    def _words(self, waves: Waves) -> str:
        return "frame intensities fitted"

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {"frame_scale": setting.used * jnp.exp(self.logarithm)}

    def _is_worth_keeping(self, setting: Setting) -> bool:
        return not np.asarray(setting.used).all()

    def _resumed(self, entries: Mapping[str, Array], setting: Setting) -> "FrameScale | None":
        if "frame_scale" not in entries:
            return None
        scale = entries["frame_scale"].astype(self.logarithm.dtype)
        return FrameScale(jnp.log(jnp.where(scale > 0, scale, 1)))
