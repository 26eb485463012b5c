"""What one scan of a series hands to the next: the probe, the effects, the calibration, and the compiled programs."""

import dataclasses
import math
from argparse import Namespace

import equinox as eqx
import numpy as np

from ..errors import InputError
from ..fitting.state import Plan
from ..io.dataset import Dataset
from ..io.preparing.probe import Earlier, to_scan
from ..model.scan import Scan
from ..solvers.auto import Auto
from ..solvers.problem import Listener, Problem, Solver
from ..solvers.result import Result
from .reading import read

# A scan whose fit is within this factor of the last one's, in units of the noise, went as well.
_AS_WELL = 1.15
# An object is made this many pixels larger than it need be, and is kept for scans that leave up to three times as many.
_ROOM = 8
# The argument of `Auto` that each effect answers to.
_SWITCHES = {
    "Positions": "refine_positions",
    "Motion": "motion",
    "Blur": "blur",
    "VaryingProbe": "varying_probe",
    "Source": "source",
}


class _Informed(Auto):
    """It tries no effects on a fit that is as good as the one before."""

    enough: float = eqx.field(default=0.0, kw_only=True)

    def _plan(self, problem: Problem, start: Result | None) -> Plan:
        return dataclasses.replace(super()._plan(problem, start), enough=self.enough)


@dataclasses.dataclass
class Carried:
    """Only a result that is OK teaches anything."""

    last: Result | None = None
    mirrored: bool = False
    span: tuple[int, ...] = ()

    def learn(self, result: Result) -> None:
        self.last = self.last if result.status else result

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
                known |= {"defocus": float(last.defocus), "pixel_size": float(last.pixel_size.mean())}
                data = _read_with(arguments, known, "calibration")
        self.mirrored = self.mirrored or (data.calibration is not None and data.calibration.mirrored)
        return data

    def solve(self, data: Dataset, solver: Solver, *, start: Result | None, progress: Listener | None) -> Result:
        """If what was carried does not suit this scan, it is solved afresh too, and the better result is kept."""
        if not isinstance(solver, Auto) or start is not None:
            return data.reconstruct(solver, start=start, progress=progress)
        data, last = dataclasses.replace(data, scan=self._with_room(data.scan)), self.last
        if last is None or solver.fixed_probe or data.scan.periodic or last.object.ndim != len(data.scan.origin):
            return data.reconstruct(solver, progress=progress)
        informed = _informed(solver, last, with_modes=data.calibration is not None)
        result = _with_probe(data, last).reconstruct(informed, progress=progress)
        result = result._with(choices=("begun from the scan before", *result.choices))
        if not result.status and result.noise_ratio < informed.enough:
            return result
        afresh = data.reconstruct(solver, progress=progress)
        return min(result, afresh, key=lambda one: (bool(one.status), np.nan_to_num(one.noise_ratio, nan=np.inf)))

    def _with_room(self, scan: Scan) -> Scan:
        """Like scans differ by a few pixels, and every new shape of the object would be compiled again."""
        if scan.periodic or scan._raster is not None:
            return scan
        spare = np.subtract(self.span, scan._span) if len(self.span) == len(scan._span) else np.array(-1)
        if not np.all((spare >= 0) & (spare <= 3 * _ROOM)):
            self.span = tuple(n + _ROOM for n in scan._span)
        return scan._widened(self.span)


def _is_half_a_turn_off(data: Dataset, rotation: float) -> bool:
    found = data.calibration
    return found is not None and "rotation" not in found._stated and math.cos(found.rotation - rotation) < -0.99


def _read_with(arguments: Namespace, known: dict, what: str) -> Dataset:
    data = read(arguments, **{name: value for name, value in known.items() if getattr(arguments, name) is None})
    return dataclasses.replace(data, notes=(*data.notes, f"the {what} was taken from the scan before"))


def _with_probe(data: Dataset, last: Result) -> Dataset:
    """An electron microscope is focused again for each scan, so a cube keeps the probe of its own calibration."""
    if data.calibration is not None:
        return data
    pixels = [None if size is None else np.asarray(size) for size in (last.pixel_size, data.scan.pixel_size)]
    earlier = Earlier(np.asarray(last._narrowed().probe), pixels[0], last._detector)
    return dataclasses.replace(data, probe=to_scan(earlier, pixels[1], data.intensities.shape[1:], []))


def _informed(solver: Auto, last: Result, with_modes: bool) -> _Informed:
    """With the effects that the last scan needed, unless a flag has settled them."""
    needed: dict[str, int] = {_SWITCHES[kind]: True for key in last.effects if (kind := key.split(".")[0]) in _SWITCHES}
    needed |= {"tails": True} if last.probe.shape[1:] > last._detector else {}
    needed |= {"modes": len(last.probe)} if with_modes and len(last.probe) > 1 else {}
    given = {field.name: getattr(solver, field.name) for field in dataclasses.fields(solver)}
    given |= {name: value for name, value in needed.items() if given[name] is None}
    return _Informed(**given, enough=_AS_WELL * float(last.noise_ratio))
