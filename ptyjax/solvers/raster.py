"""The paper's solvers on open and strided rasters."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..stages.raster import complete_raster, invert_raster
from ..stages.raster_misfit import raster_misfit
from .fitting import judge_object
from .problem import Problem
from .result import Result

# Here ε only damps the rounds that lead to the refinement, so one value serves at any noise.
_EPSILON = 0.03


@eqx.filter_jit
def solve_raster(problem: Problem, name: str, epsilon: Float[Array, ""] | None, completes: bool) -> Result:
    """One least-norm inverse, as in BlockPR, or general completion."""
    normal = problem.normalised()[0]
    misfit = raster_misfit(normal.grid(), normal.probe[0], problem.steps, problem.shape)
    epsilon = jnp.asarray(_EPSILON if epsilon is None else epsilon, normal.frames.dtype)
    if completes:
        x, _ = complete_raster(misfit, epsilon)
    else:
        x = invert_raster(misfit, epsilon)
    return judge_object(problem, x / math.prod(problem.detector) ** 0.5, solver=name, epsilon=epsilon)


def raster_start(problem: Problem) -> Result:
    """A start for the default solver that, unlike a flat one, needs no smoothness of the object."""
    return solve_raster(problem, "SubspaceCompletion", None, completes=True)
