"""An electron beam that moves on the detector as it scans."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..model.microscope import Calibration
from ..model.propagation import tilt_ramp
from ..numerics.elementary import is_concrete


class Descan(Effect):
    """The beam's tilt, in detector pixels, is in proportion to the distance from the raster's middle."""

    slopes: Float[Array, "2 2"]
    cells: Float[Array, "frames 2"]
    per_frame, held, _order = ("cells",), ("cells",), Order.TILT

    def _tilts(self) -> Float[Array, "frames 2"]:
        return jnp.sum(self.cells[:, :, None] * self.slopes, axis=1)

    def on_probe(self, probes: Complex[Array, "frames modes *window"]) -> Complex[Array, "frames modes *window"]:
        return probes * tilt_ramp(self._tilts(), probes.shape[2:])

    def _tilted(self, tilts: Float[np.ndarray, "frames 2"]) -> "Descan":
        slopes = np.asarray(self.slopes) + np.linalg.lstsq(np.asarray(self.cells, float), tilts)[0]
        return Descan(jnp.asarray(slopes.astype(self.slopes.dtype)), self.cells)

    def _words(self, waves: Waves) -> str:
        return "descan fitted"

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {"Descan.slopes": self.slopes, "Descan.tilt": self._tilts()}

    def _resumed(self, entries: Mapping[str, Array], setting: Setting) -> "Descan | None":
        found = entries.get("Descan.slopes")
        return None if found is None else Descan(found.astype(self.slopes.dtype), self.cells)


def descan_of(known: Calibration) -> tuple[Descan, ...]:
    """The effect, if calibration found any."""
    moves = not is_concrete(known.descan) or known.descan.any()
    return (Descan(known.descan, known._cells - known._cells.mean(axis=0)),) if moves else ()  # type: ignore[arg-type]
