"""The default solver, and `reconstruct`."""

import equinox as eqx
from jaxtyping import ArrayLike, Float, Inexact

from ..errors import InputError
from ..model.scan import Scan
from ..numerics.elementary import divide, sqrt
from ..stages.band import energy
from ..stages.general_completion import fit_object
from ..stages.inversion import Spectra
from .lifted import Answer, solve_lifted
from .on_frames import fit_frames
from .problem import Listener, Problem, Solver, pose
from .result import Result


class Auto(Solver):
    """The default solver. Its arguments describe the experiment; there is nothing to tune.

    Args:
        fixed_probe: Use the probe exactly as given. A periodic scan always does; an open one otherwise refines it.
    """

    fixed_probe: bool = eqx.field(static=True, default=False, kw_only=True)

    def _solve(self, problem: Problem, listener: Listener | None) -> Result:
        if problem.can_be_lifted:
            return _run_lifted(problem)
        return fit_frames(problem, self.fixed_probe or problem.scan.periodic, listener)


@eqx.filter_jit
def _run_lifted(problem: Problem) -> Result:
    return solve_lifted(problem, "Auto", _complete_and_refine)


def _complete_and_refine(spectra: Spectra) -> Answer:
    x, values = fit_object(spectra)
    return Answer(x, sqrt(divide(2 * values, energy(spectra.data))))


def reconstruct(
    y: Float[ArrayLike, "..."],
    window: Inexact[ArrayLike, "*window"] | None,
    solver: Solver | None = None,
    *,
    scan: Scan | None = None,
    progress: Listener | None = None,
) -> Result:
    """Recover the object from intensities, in the precision of `y`.

    Args:
        y: The intensities, as `measure` returns them: object.shape + detector, or (frames, *detector) with a scan.
        window: The window, or probe.
        solver: By default `Auto()`.
        scan: The geometry, unless it is the paper's: every cyclic shift, zero frequency first.
        progress: Called after each pass of a fit on the frames, outside `jax.jit`.
    """
    solver = Auto() if solver is None else solver
    if not isinstance(solver, Solver):
        raise InputError(f"'solver' must be a solver such as BlockPR(), not {solver!r}")
    return solver._solve(pose(y, window, scan), progress)
