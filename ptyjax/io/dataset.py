"""A scan that has been read."""

import dataclasses
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Inexact, Real

from ..auto.auto import Auto
from ..auto.reconstruct import reconstruct
from ..data.stack import Stack
from ..instruments.stem.microscope import Calibration
from ..model.scan import Scan, known_instrument
from ..progress import Listener
from ..result.result import Result, with_origin
from ..result.stage import on_stage
from ..solvers.solver import Solver
from .containers.sources import Sources
from .preparing.geometry import Setup
from .writing.atomic import replacing


@dataclasses.dataclass(frozen=True)
class Dataset:
    """What `load` returns: the arguments of `reconstruct`, and how the file was understood."""

    intensities: Real[np.ndarray, "frames *detector"] | Stack
    """With NaN where a pixel holds no measurement. A large scan's are read only when indexed, or by `np.asarray`."""
    probe: Inexact[np.ndarray, "..."] | None
    scan: Scan
    truth: Inexact[np.ndarray, "*shape"] | None = None
    """The object of a simulated scan. It serves to score results; no solver sees it."""
    notes: tuple[str, ...] = ()
    """What the file did not say, and how it was settled."""
    source: str = ""
    """The format, and the stored array."""
    stage: Float[np.ndarray, "frames axes"] | None = None
    """Where the stage was for each frame, as (y, x) in metres, if that is known."""
    angle: float | None = None
    """By which the specimen was turned for tomography, in radians, if the file says."""
    _instrument: Setup | None = None
    _mishaps: Callable[[], list[str]] | None = None
    _path: str = ""
    _sources: Sources = dataclasses.field(default_factory=dict)
    _options: str = ""

    def _notes_so_far(self) -> list[str]:
        """With the mishaps that have come to light since, in frames that were left on disk."""
        later = self._mishaps() if self._mishaps else []
        return [note for note in self.notes if not (later and re.match(r"frame\(s\)|\d+ hot", note))] + later

    @property
    def calibration(self) -> Calibration | None:
        """For a 4D-STEM raster whose voltage, semi-angle and step are known."""
        return getattr(known_instrument(self.scan), "known", None)

    def reconstruct(
        self,
        solver: Solver | None = None,
        *,
        start: Result | None = None,
        progress: Listener | None = None,
        empty: Any = None,
    ) -> Result:
        """`ptyjax.reconstruct` on this scan."""
        result = reconstruct(
            self.intensities, self.probe, solver, scan=self.scan, start=start, progress=progress, empty=empty
        )
        result = on_stage(result, self.stage)
        if self.angle is not None:
            result = dataclasses.replace(result, angle=np.array(self.angle))
        if not self._path:
            return result
        return with_origin(
            result, **self._origin(), arguments=f"{self._options}, {eqx.tree_pformat(solver or Auto(), width=10**4)}"
        )

    def _origin(self) -> dict[str, Any]:
        """What a result records of the files that it came from."""
        return {"scan": Path(self._path).name, "path": self._path, "sources": dict(self._sources)}

    def _fingerprint(self) -> int:
        """A number that tells this scan from another of the same shape."""
        some = self.intensities[:: 1 + len(self.intensities) // 64]
        return zlib.crc32(np.nan_to_num(some).astype(np.float32).tobytes() + self.scan.positions.tobytes())


def write_scan(path: Path, data: Dataset) -> None:
    """Write our own scan file."""
    scan = data.scan
    arrays = {
        "intensities": data.intensities[:],
        "positions": scan.positions + scan.origin,
        "probe": data.probe,
        "periodic": scan.periodic,
        "centered": scan.centered,
        "mask": scan.mask,
        "period": scan.object_shape(()) if scan.periodic else None,
        "truth": data.truth,
    }
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **{key: value for key, value in arrays.items() if value is not None})
