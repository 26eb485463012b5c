"""The default solver in the paper's setting."""

from ..numerics.arrays import is_concrete, without_gradients
from ..result.result import Result
from ..solvers.lifted import least_squares
from ..solvers.problem import Problem
from ..status import Status

# A background is kept if it leaves less than this share of the misfit.
_CLEARLY_LESS = 0.85


def fit_papers_scan(problem: Problem, start: Result | None, background: bool | None = False) -> Result:
    """If `background` is None, one is tried where the fit stays above the noise, outside `jax.jit`."""
    x = None if start is None else start.object
    plain = least_squares(problem, x, bool(background)).with_cause(problem)
    if background is not None or not is_concrete(plain.status) or not int(plain.status) & Status.ABOVE_NOISE:
        return plain
    other = least_squares(problem, x, True).with_cause(problem)
    if int(other.status) & Status.UNRELIABLE:  # Frames that are all alike are a background, and leave no object.
        return plain
    return other if without_gradients(other.misfit < _CLEARLY_LESS * plain.misfit) else plain
