"""An angle of incidence that is known only roughly, in frames that have been straightened."""

import dataclasses

import equinox as eqx
import numpy as np

from ..model.effect import Setting, Waves
from .raster import Raster


class Foreshortening(Raster):
    """A stretch of the positions in the plane of incidence, by any amount. A unit moves the frames by a pixel RMS."""

    axis: int = eqx.field(static=True, kw_only=True)

    def on_prepare(self, setting: Setting) -> "Foreshortening":
        positions = setting.scan.positions
        offsets = (positions - positions.mean(axis=0)) * (np.arange(2) == self.axis)
        basis = offsets[:, None] / max(offsets[:, self.axis].std(), 1.0)
        return dataclasses.replace(self, amounts=np.zeros(1), basis=basis, leeway=np.full(1, np.inf))

    def on_report(self, waves: Waves) -> str:
        return ""
