"""What one scan of a series hands to the next: the probe, or a microscope's calibration."""

import dataclasses
import math
from argparse import Namespace

import numpy as np

from ..auto.auto import Auto
from ..errors import InputError
from ..instruments.beamline.beamline import Beamline
from ..io.dataset import Dataset
from ..io.preparing.probe import Earlier, to_scan
from ..model.scan import with_instrument
from ..progress import Listener
from ..result.narrowing import narrowed
from ..result.result import Result, detector_of
from ..solvers.problem import instrument_of
from ..solvers.solver import Solver
from .reading import read

# The last scan's effects do for a scan that they fit to within this factor as well. Otherwise it chooses its own.
_AS_GOOD = 1.08


@dataclasses.dataclass
class Carried:
    """Only a result that is OK teaches anything."""

    last: Result | None = None
    mirrored: bool = False
    noise_ratio: float = math.inf
    """The least since the effects were last chosen."""

    def learn(self, result: Result) -> None:
        if not result.status:
            self.noise_ratio = min(self.noise_ratio, float(result.noise_ratio))
            self.last = result

    def read(self, arguments: Namespace) -> Dataset:
        """A cube calibrates itself. The last calibration steps in where that fails, or is a half turn from it."""
        last = self.last
        if last is None or last.rotation is None or last.defocus is None or last.pixel_size is None:
            data = read(arguments)
        else:
            known = {"rotation": float(last.rotation), "orientation": 4 if self.mirrored else None}
            try:
                data = read(arguments)
                if _is_half_a_turn_off(data, float(last.rotation)):
                    data = _read_with(arguments, known, "rotation")
            except InputError:
                pixel = np.asarray(narrowed(last).pixel_size).mean()
                known |= {"defocus": float(last.defocus), "pixel_size": float(pixel)}
                data = _read_with(arguments, known, "calibration")
        self.mirrored = self.mirrored or (data.calibration is not None and data.calibration.mirrored)
        return data

    def solve(self, data: Dataset, solver: Solver, *, start: Result | None, progress: Listener | None) -> Result:
        """The last probe is the first start, and the last effects the first choice.

        A cube keeps its own, since a microscope is refocused for each scan.
        """
        last = self.last
        if last is None or start is not None or not isinstance(solver, Auto) or data.scan.periodic:
            return data.reconstruct(solver, start=start, progress=progress)
        instrument = instrument_of(data.scan)
        if solver.fixed_probe or not isinstance(instrument, Beamline) or last.object.ndim != len(data.scan.origin):
            return data.reconstruct(solver, progress=progress)
        pixels = [None if size is None else np.asarray(size) for size in (last.pixel_size, data.scan.pixel_size)]
        earlier = Earlier(np.asarray(narrowed(last).probe), pixels[0], detector_of(last))
        probe = to_scan(earlier, pixels[1], data.intensities.shape[1:], [])
        beamline = dataclasses.replace(instrument, trusts_probe=False)
        data = dataclasses.replace(data, probe=probe, scan=with_instrument(data.scan, beamline))
        result = data.reconstruct(solver.like(last), progress=progress)
        if result.status or not float(result.noise_ratio) < _AS_GOOD * max(self.noise_ratio, 1):
            result = data.reconstruct(solver, progress=progress)
            self.noise_ratio = float(result.noise_ratio)
        return dataclasses.replace(result, choices=("begun from the scan before", *result.choices))


def _is_half_a_turn_off(data: Dataset, rotation: float) -> bool:
    found = data.calibration
    return found is not None and "rotation" not in found._stated and math.cos(found.rotation - rotation) < -0.99


def _read_with(arguments: Namespace, known: dict, what: str) -> Dataset:
    data = read(arguments, **{name: value for name, value in known.items() if getattr(arguments, name) is None})
    return dataclasses.replace(data, notes=(*data.notes, f"the {what} was taken from the scan before"))
