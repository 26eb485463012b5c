"""LEDs that are neither where the drawing has them, nor all as bright."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.effect import Effect, Entries, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..numerics.arrays import Values, namespace
from ..numerics.elementary import sqrt

# How far the logarithm of a brightness may differ, as a rule and at most.
_UNEVEN = 0.3
_MOST_UNEVEN = 1.5
# How far each value of the array's pose may be off.
_POSE_LEEWAY = 0.05


class Lamps(Effect):
    """Each is one of a frame's beams. They move together. Those of one frame share a factor on their brightness."""

    brightness: Float[Values, "frames lit"]
    basis: Float[Values, "frames lit pose 2"]
    """How each value of the pose moves them."""
    pose: Float[Values, " pose"] = array_field()
    logarithm: Float[Values, " frames"] = array_field()

    per_frame = ("brightness", "basis", "logarithm")
    held = ("brightness", "basis")
    delicate = ("pose",)
    least_curvature = 1.0

    def _moves(self) -> Float[Values, "frames lit 2"]:
        return (self.pose[:, None] * self.basis).sum(axis=2)

    def _bounded_logarithm(self) -> Float[Values, " frames"]:
        return _MOST_UNEVEN * namespace(self).tanh(self.logarithm / _MOST_UNEVEN)

    def on_prepare(self, setting: Setting) -> "Lamps":
        return dataclasses.replace(self, pose=np.zeros(self.basis.shape[2]), logarithm=np.zeros(len(self.basis)))

    def on_exposure(self, exposure: Exposure) -> Exposure:
        amplitude = exposure.amplitude * sqrt(self.brightness) * jnp.exp(self._bounded_logarithm() / 2)[:, None]
        return exposure._replace(amplitude=amplitude).plus(shift=self._moves())

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return (jnp.sum((self.logarithm / _UNEVEN) ** 2) + jnp.sum((self.pose / _POSE_LEEWAY) ** 2)) / 2

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {"Lamps.moves": self._moves(), "Lamps.logarithm": self._bounded_logarithm()}, waves

    def on_report(self, waves: Waves) -> str:
        return "the array's pose and each LED's brightness fitted"
