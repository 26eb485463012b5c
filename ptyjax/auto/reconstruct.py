"""`reconstruct`: check the arguments, and run a solver."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Inexact

from ..data.stack import Stack
from ..diagnostics.verdict import EXACT_FIT
from ..errors import InputError
from ..instruments.instrument import TiledInstrument
from ..model.scan import Scan
from ..numerics.arrays import is_concrete, is_eager, without_gradients
from ..progress import Listener
from ..result.reference import referenced
from ..result.result import Result
from ..result.stage import on_stage
from ..solvers.bound import estimate_error
from ..solvers.lifted import MOST_ERROR
from ..solvers.problem import instrument_of, pose
from ..solvers.solver import Solver
from ..status import Status
from .auto import Auto
from .resuming import suited_start


def reconstruct(
    y: Float[ArrayLike, "..."] | Stack,
    window: Inexact[ArrayLike, "*window"] | None,
    solver: Solver | None = None,
    *,
    scan: Scan | None = None,
    start: Result | None = None,
    progress: Listener | None = None,
    empty: Any = None,
) -> Result:
    """Recover the object from intensities, in the precision of `y`.

    Args:
        y: The intensities, as `measure` returns them: object.shape + detector, or (frames, *detector) with a scan.
            NaN marks a value that was not measured.
        window: The window, or probe. For an open scan, None has it estimated from the data.
        solver: By default `Auto()`.
        scan: The geometry, unless it is the paper's: every cyclic shift, zero frequency first.
        start: An earlier result of the same scan, from any solver, to go on from.
        progress: Called after each pass of a fit on the frames, outside `jax.jit`.
        empty: Where there is no specimen, as for `referenced`.
    """
    solver = Auto() if solver is None else solver
    if not isinstance(solver, Solver):
        raise InputError(f"'solver' must be a solver such as BlockPR(), not {solver!r}")
    problem = pose(y, window, scan)
    is_tiled = isinstance(instrument_of(problem.scan), TiledInstrument)
    if is_tiled and not isinstance(solver, Auto):
        raise InputError("an LED array needs the default solver, with a pupil that is fitted")
    if not (is_tiled or isinstance(solver, Auto)) and problem.instrument.geometry:
        raise InputError("reflection and several wavelengths need the default solver")
    if problem.stack and not (solver._streams(problem) and is_eager(problem, solver, start)):
        problem = pose(problem.stack[:], window, scan)
    if start is not None and not is_tiled:
        refines_probe = isinstance(solver, Auto) and not solver.fixed_probe
        problem, start = suited_start(problem, start, keeps_probe=problem.has_probe and not refines_probe)
    result = on_stage(solver._solve(problem, start, progress), _stage_of(problem.scan))
    if result.residual is not None and result.object.ndim == 1:
        result = _checked_line(result, problem.scan)
    return result if empty is None else referenced(result, empty)


def _stage_of(scan: Scan) -> Float[np.ndarray, "frames axes"] | None:
    if scan.pixel_size is None or not is_concrete(scan):
        return None
    return (np.asarray(scan.positions, float) + np.asarray(scan.origin)) * np.asarray(scan.pixel_size, float)


def _checked_line(result: Result, scan: Scan) -> Result:
    """Along a line the errors of the phase add up, and no frame shows that. The Cramér–Rao bound does."""
    constant = without_gradients(result)
    if not is_eager(constant, scan) or constant.status or constant.misfit < EXACT_FIT:
        return result
    if estimate_error(constant, scan) < MOST_ERROR:
        return result
    return dataclasses.replace(result, status=result.status | Status.UNRELIABLE.value)
