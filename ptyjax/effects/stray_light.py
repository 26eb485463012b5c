"""A smooth haze, which differs from frame to frame."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure
from ..numerics.elementary import combined

# The share is kept from going negative by a rounded absolute value.
_ROUNDED = 1e-3


class StrayLight(Effect):
    """As a share of each frame's mean count, in which the misfit curves alike for bright frames and dark ones."""

    share: Float[Any, " frames"]
    counts: Float[Any, " frames"]
    slopes: Float[Any, " 5"] = None
    """Of its logarithm across the detector, up to the second order. All frames share them."""
    per_frame, held, delicate = ("share", "counts"), ("counts",), ("slopes",)

    @property
    def level(self) -> Float[Array, " frames"]:
        return self.counts * ((self.share**2 + _ROUNDED**2) ** 0.5 - _ROUNDED)

    def on_prepare(self, setting: Setting) -> "StrayLight":
        return StrayLight(self.share, self.counts / setting.unit, np.zeros(5))

    def on_exposure(self, exposure: Exposure) -> Exposure:
        row, column = np.meshgrid(*(2 * np.fft.fftfreq(side) for side in exposure.probe.shape[1:]), indexing="ij")
        terms = np.stack([row, column, row * column, row**2 - 1 / 4, column**2 - 1 / 4])
        pattern = jnp.exp(jnp.tanh(combined(self.slopes, terms.astype(self.slopes.dtype))))
        return exposure._replace(background=pattern, haze=self.level)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {"StrayLight.level": setting.unit * self.level}, waves

    def on_report(self, waves: Waves) -> str:
        return "stray light fitted"
