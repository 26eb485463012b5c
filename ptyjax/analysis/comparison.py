"""`compare`: several solvers on one scan."""

import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Inexact, Int

from ..auto.auto import Auto
from ..auto.reconstruct import reconstruct
from ..data.stack import Stack, as_stack
from ..errors import InputError
from ..instruments.instrument import TiledInstrument
from ..model.metrics import relative_error
from ..model.model import masked
from ..model.scan import Scan
from ..progress import Progress, Stage
from ..result.result import Result, has_refined_probe
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.problem import instrument_of, pose
from ..solvers.solver import Solver
from ..status import Status

# One frame in so many is kept from every solver. Direct solvers fill the gaps from their neighbours, so they are few.
_UNSEEN_ONE_IN = 50
_FEWEST_UNSEEN = 2
# Wirtinger Flow is stopped this many times, to see how far it has come.
_LEGS = 5
# It gets this many measurements times steps by default, which take some ten seconds on a laptop.
_WIRTINGER_WORK = 1e9
_FEWEST_STEPS = 50

_ROW = "{:<20} {:>9} {:>9} {:>8} {:>9} {:>9} {:>8}  {}"
HEADER = _ROW.format("solver", "error", "misfit", "/ noise", "residual", "unseen", "seconds", "status")

Counts = Float[ArrayLike, "frames *detector"] | Stack


class Entry(NamedTuple):
    """How one solver did. As text it is a row of the table."""

    name: str
    result: Result | None
    refusal: str = ""
    """Why it could not take the scan, if there is no result."""
    error: float | None = None
    """Against the truth, on the lit pixels. If the probe was refined, a factor and a ramp are forgiven."""
    unseen: float | None = None
    """The residual on the frames that were kept from it. A solver that takes no gaps sees all."""
    curve: Sequence[tuple[float, float]] = ()
    """Seconds since its start, with compilation, and the residual then; on a periodic scan, the misfit."""

    def __str__(self) -> str:
        if (result := self.result) is None:
            return f"{self.name:<20} not run: {self.refusal}"
        figures = (self.error, result.misfit, result.noise_ratio, result.residual, self.unseen)
        cells = ("-" if figure is None else f"{float(figure):#.3g}" for figure in figures)
        return _ROW.format(self.name, *cells, f"{self.curve[-1][0]:.1f}", Status(int(result.status)).name)


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns. Print it for the table, and pass it to `plot` for the picture."""

    entries: tuple[Entry, ...]
    """For each solver its `name`, `result`, `error`, `unseen` residual and `curve`, or else its `refusal`."""
    truth: Complex[np.ndarray, "*shape"] | None
    measure: str
    """What the curves show."""

    @property
    def results(self) -> dict[str, Result]:
        """Those of the solvers that could take the scan, by name."""
        return {entry.name: entry.result for entry in self.entries if entry.result is not None}

    def __repr__(self) -> str:
        return "\n".join([HEADER, *map(str, self.entries)])


def compare(
    counts: Counts,
    probe: Inexact[ArrayLike, "*window"] | None,
    solvers: Sequence[Solver] | Mapping[str, Solver] | None = None,
    *,
    scan: Scan | None = None,
    truth: Inexact[ArrayLike, "*shape"] | None = None,
    on_entry: Callable[[Entry], None] | None = None,
) -> Comparison:
    """Run several solvers on one scan, and measure their errors, their times, and how they predict unseen frames.

    Args:
        counts: With `probe` and `scan`, as for `reconstruct`.
        solvers: A list, or a dictionary that names them. By default the four that are built in.
        truth: The object, if it is known. No solver sees it.
        on_entry: Called as each solver ends.
    """
    problem = pose(counts, probe, scan)
    named = _named(usual_solvers((problem.stack or problem.frames).size) if solvers is None else solvers)
    # The paper's inverse needs every frame, and the tiles of an LED array have no model of the whole images.
    needs_all = scan is None or scan.periodic or isinstance(instrument_of(scan), TiledInstrument)
    unseen = np.zeros(0, int) if needs_all or problem.has_lifted_start else _draw_unseen(problem.scan)
    entries = []
    for name, solver in named.items():
        entry = _entry(name, solver, counts, probe, scan, truth, unseen)
        if entry.result is None and len(unseen):  # It may be the gaps that it refuses.
            entry = _entry(name, solver, counts, probe, scan, truth, unseen[:0])
        entries.append(entry)
        if on_entry:
            on_entry(entries[-1])
    if all(entry.result is None for entry in entries):
        raise InputError(f"no solver can take this scan. {entries[-1].name}: {entries[-1].refusal}")
    has_truth = any(entry.error is not None for entry in entries)
    measure = "misfit" if problem.scan.periodic else "residual"
    return Comparison(tuple(entries), np.asarray(truth) if has_truth else None, measure)


def usual_solvers(measurements: int, epsilon: float | None = None, auto: Auto | None = None) -> list[Solver]:
    """Those that are built in. On a large scan, Wirtinger Flow gets fewer steps."""
    from ..solvers.wirtinger import WirtingerFlow  # optax is slow to import.

    steps = int(np.clip(_WIRTINGER_WORK / measurements, _FEWEST_STEPS, WirtingerFlow().steps))
    return [BlockPR(), SubspaceCompletion(epsilon), WirtingerFlow(steps=steps), auto or Auto()]


def _entry(
    name: str,
    solver: Solver,
    counts: Counts,
    probe: ArrayLike | None,
    scan: Scan | None,
    truth: ArrayLike | None,
    unseen: Int[np.ndarray, " some"],
) -> Entry:
    try:
        result, curve = _timed(_without(counts, unseen), probe, solver, scan)
        residual = _residual_on(result, counts, unseen) if len(unseen) else None
        return Entry(name, result, "", _error_against(result, truth), residual, curve)
    except InputError as refusal:
        return Entry(name, None, str(refusal))


def _error_against(result: Result, truth: Inexact[ArrayLike, "*shape"] | None) -> float | None:
    """On the lit pixels, if there is a truth of the object's shape. A refined probe leaves a factor and a ramp open."""
    if truth is None or np.shape(truth) != result.object.shape or np.asarray(truth).dtype.kind not in "fc":
        return None
    if not has_refined_probe(result):
        return float(relative_error(result.object, truth, result.lit))
    x = np.asarray(result.object)
    lit = np.asarray(result.lit)
    factor = np.linalg.norm(np.asarray(truth)[lit]) / np.linalg.norm(x[lit])
    return float(relative_error(factor * x, truth, lit, ramp=True))


def _named(solvers: Sequence[Solver] | Mapping[str, Solver]) -> dict[str, Solver]:
    """A solver of a list has the name of its class, and a number if that is taken."""
    listed = list(solvers.values()) if isinstance(solvers, Mapping) else solvers
    if not isinstance(listed, Sequence) or not listed or not all(isinstance(solver, Solver) for solver in listed):
        raise InputError(f"'solvers' must list solvers such as BlockPR(), not {solvers!r}")
    if isinstance(solvers, Mapping):
        return {str(name): solver for name, solver in solvers.items()}
    classes = [type(solver).__name__ for solver in listed]
    names = [f"{name} {classes[:n].count(name) + 1}" if name in classes[:n] else name for n, name in enumerate(classes)]
    return dict(zip(names, listed, strict=True))


def _draw_unseen(scan: Scan) -> Int[np.ndarray, " some"]:
    """From the inner half of the frames."""
    count = len(scan.positions) // _UNSEEN_ONE_IN
    if count < _FEWEST_UNSEEN:
        return np.zeros(0, int)
    distances = np.abs(scan.positions - scan.positions.mean(axis=0)).max(axis=1)
    inner = np.argsort(distances)[: len(distances) // 2]
    return np.sort(np.random.default_rng(0).choice(inner, count, replace=False))


def _without(counts: Counts, unseen: Int[np.ndarray, " some"]) -> Counts:
    """With NaN in these frames."""
    if not len(unseen):
        return counts
    whole = as_stack(counts)
    real = np.result_type(whole.dtype, np.float32)

    def read(numbers: np.ndarray) -> np.ndarray:
        frames = whole.read(numbers).astype(real)
        frames[np.isin(numbers, unseen)] = np.nan
        return frames

    return Stack(read, whole.shape, real)


def _timed(
    counts: Counts, probe: ArrayLike | None, solver: Solver, scan: Scan | None
) -> tuple[Result, list[tuple[float, float]]]:
    """A solver's result and its curve."""
    from ..solvers.wirtinger import WirtingerFlow

    legs = [solver]
    if isinstance(solver, WirtingerFlow) and isinstance(counts, Stack) and solver.steps >= _LEGS:
        legs = [WirtingerFlow(solver.optimizer, steps=solver.steps // _LEGS, start=solver.start)] * _LEGS
    curve: list[tuple[float, float]] = []
    began = time.perf_counter()

    def note(now: Progress) -> None:
        if now.stage != Stage.MULTI_START:
            curve.append((time.perf_counter() - began, now.residual))

    result = None
    for leg in legs:
        result = reconstruct(counts, probe, leg, scan=scan, start=result, progress=note)
        is_periodic = scan is None or scan.periodic
        reached = float(result.misfit if is_periodic or result.residual is None else result.residual)
        curve.append((time.perf_counter() - began, reached))
    assert result is not None
    return result, curve


def _residual_on(result: Result, counts: Counts, numbers: Int[np.ndarray, " some"]) -> float:
    """A result takes the beam as dark in the frames that it had no counts of. Here it has its usual brightness."""
    model = result.model
    if model.frame_scale is not None:
        model = model.replace(frame_scale=np.where(model.frame_scale, model.frame_scale, 1).astype(model.real_type))
    seen = np.asarray(masked(as_stack(counts)[numbers], model)).clip(0)
    expected = np.asarray(model.frames(numbers))
    return float(np.sqrt(np.nansum((np.sqrt(expected) - np.sqrt(seen)) ** 2) / (np.nansum(seen) + 1e-30)))
