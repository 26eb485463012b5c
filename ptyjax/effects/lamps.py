"""LEDs that are neither where the drawing has them, nor all as bright."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure
from ..numerics.compiling import namespace
from ..numerics.elementary import sqrt

# How far the logarithm of a brightness may differ, as a rule and at most; and each value of the array's pose.
_UNEVEN, _MOST_UNEVEN, _POSE_LEEWAY = 0.3, 1.5, 0.05


class Lamps(Effect):
    """Each is one of a frame's places. They move together. Those of one frame share a factor on their brightness."""

    brightness: Float[Any, "frames lit"]
    ways: Float[Any, "frames lit ways 2"]
    """How each value of the pose moves them."""
    pose: Float[Any, " ways"] = None
    logarithm: Float[Any, " frames"] = None
    held, delicate = ("brightness", "ways"), ("pose",)
    least_curvature = 1.0
    per_frame = (*held, "logarithm")

    def _moved(self) -> Float[Array, "frames lit 2"]:
        return (self.pose[:, None] * self.ways).sum(axis=2)

    def _bounded(self) -> Float[Array, " frames"]:
        return _MOST_UNEVEN * namespace(self).tanh(self.logarithm / _MOST_UNEVEN)

    def on_prepare(self, setting: Setting) -> "Lamps":
        return dataclasses.replace(self, pose=np.zeros(self.ways.shape[2]), logarithm=np.zeros(len(self.ways)))

    def on_exposure(self, exposure: Exposure) -> Exposure:
        amplitude = exposure.amplitude * sqrt(self.brightness) * jnp.exp(self._bounded() / 2)[:, None]
        return exposure._replace(amplitude=amplitude).plus(shift=self._moved())

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return (jnp.sum((self.logarithm / _UNEVEN) ** 2) + jnp.sum(self.pose**2) / _POSE_LEEWAY**2) / 2

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {"Lamps.moves": self._moved(), "Lamps.logarithm": self._bounded()}, waves

    def on_report(self, waves: Waves) -> str:
        return "the array's pose and each LED's brightness fitted"
