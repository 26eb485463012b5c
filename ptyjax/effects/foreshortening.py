"""An angle of incidence that is known only roughly, in frames that have been straightened."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..model.effect import Effect, Entries, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..numerics.arrays import Values


class Foreshortening(Effect):
    """A stretch of the positions in the plane of incidence. A result's `positions` include it."""

    axis: int = eqx.field(static=True)
    amount: Float[Values, ""] = array_field(0.0)
    basis: Float[Values, "frames 2"] = array_field()
    """How a unit amount moves each frame, which is by a pixel RMS."""

    per_frame = ("basis",)
    held = ("basis",)
    least_curvature = 1e-3

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(shift=self.amount * self.basis[:, None])

    def on_prepare(self, setting: Setting) -> "Foreshortening":
        positions = setting.scan.positions
        offsets = (positions - positions.mean(axis=0)) * (np.arange(2) == self.axis)
        return dataclasses.replace(self, basis=offsets / max(offsets[:, self.axis].std(), 1.0))

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {}, waves

    def on_restore(self, entries: Entries, waves: Waves, setting: Setting) -> None:
        return None

    def on_report(self, waves: Waves) -> str:
        return ""
