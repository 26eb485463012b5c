"""A beam whose tails leave the window that the detector's pixels span."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fitting.coverage import edge_share
from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import FarField

# It costs four times as much, so it is tried only when this share of the probe's power is at the rim of its window.
_AT_EDGE = 0.015


class Tails(Effect):
    """The window is twice as wide, so the far field is twice as fine, and each pixel sums three points on each axis."""

    spread: Float[Array, ""] = None  # type: ignore[assignment]
    """The weights are (spread², 2, spread²), scaled to a sum of 2. Simpson's rule has spread² = ½."""
    detector: tuple[int, ...] = eqx.field(static=True, default=())
    _order, _stiffness = Order.SAMPLING, 1e-3

    def on_frames(self, frames: Float[Array, "frames *fine"]) -> Float[Array, "frames *detector"]:
        for axis in range(1, frames.ndim) if frames.shape[1:] != self.detector else ():
            middle, edge = (jax.lax.slice_in_dim(frames, first, None, 2, axis) for first in (0, 1))
            frames = (2 * middle + self.spread**2 * (edge + jnp.roll(edge, 1, axis))) * (1 / (1 + self.spread**2))
        return frames

    def _sized(self, setting: Setting) -> "Tails":
        return Tails(jnp.asarray(0.5**0.5, setting.unit.dtype), setting.mean.shape)

    def _freed(self, waves: Waves, setting: Setting) -> tuple["Tails", Waves]:
        rims = [
            (0, 0),
            *((k - n // 2, k + n // 2 - n) for n, k in zip(waves.probe.shape[1:], self.detector, strict=True)),
        ]
        return self, Waves(jnp.pad(waves.object, rims, "edge"), jnp.pad(waves.probe, rims))

    def _is_worth_trying(self, waves: Waves, setting: Setting) -> bool:
        fills = isinstance(setting.scan.propagator, FarField) and waves.probe.shape[1:] == setting.mean.shape
        return fills and float(_edge_share(waves.probe, setting.mean.shape)) > _AT_EDGE

    def _words(self, waves: Waves) -> str:
        return "window doubled for the beam's tails"


_edge_share = jax.jit(edge_share, static_argnums=1)
