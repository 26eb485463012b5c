"""Counts that are added to every frame: stray light, dark current, a camera's offset."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fitting.statistics import CHANCE, Statistics
from ..model.effect import Effect, Order, Setting, Waves
from ..model.forward import from_stored, to_stored

# It starts at this share of the mean frame, since a square has no slope at zero.
_FIRST_SHARE = 0.2


class Background(Effect):
    """Fitted as a square, which keeps it from going negative."""

    root: Float[Array, "*detector"] = None  # type: ignore[assignment]
    _order, _stiffness = Order.BACKGROUND, 0.3

    def on_frames(self, frames: Float[Array, "frames *detector"]) -> Float[Array, "frames *detector"]:
        return frames + self.root**2

    def _sized(self, setting: Setting) -> "Background":
        return Background(jnp.zeros_like(setting.mean))

    def _freed(self, waves: Waves, setting: Setting) -> tuple["Background", Waves]:
        return Background(jnp.sqrt(_FIRST_SHARE * jnp.minimum(setting.mean, 1) + 1e-6)), waves

    def _is_called_for(self, found: Statistics) -> Any:
        """Detector pixels ask for more light in frame after frame."""
        return jnp.mean(jnp.maximum(found.pixel_scores, 0) ** 2) > CHANCE

    def _words(self, waves: Waves) -> str:
        return "background fitted"

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {"background": to_stored(setting.unit * self.root**2, setting.scan)}

    def _resumed(self, entries: Mapping[str, Array], setting: Setting) -> "Background | None":
        if "background" not in entries:
            return None
        return Background(
            jnp.sqrt(from_stored(entries["background"].astype(self.root.dtype), setting.scan) / setting.unit)
        )
