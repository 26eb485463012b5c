"""The paper's solvers on open and strided rasters."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..result.result import Result
from ..stages.raster import DAMPING, complete_raster, invert_raster
from ..stages.raster_misfit import raster_misfit
from .problem import Problem
from .solver import assess_object


def solve_raster(problem: Problem, name: str, epsilon: Float[Array, ""] | None, completes: bool) -> Result:
    """One least-norm inverse, as in BlockPR, or general completion."""
    epsilon = jnp.asarray(DAMPING if epsilon is None else epsilon, problem.frames.dtype)
    return assess_object(problem, _object(problem, epsilon, completes), solver=name, epsilon=epsilon)


@eqx.filter_jit
def _object(problem: Problem, epsilon: Float[Array, ""], completes: bool) -> Complex[Array, "*shape"]:
    normal = problem.normalised()[0]
    misfit = raster_misfit(normal.grid(), normal.probe[0], problem.steps, problem.shape)
    x = complete_raster(misfit, epsilon)[0] if completes else invert_raster(misfit, epsilon)
    return x / math.prod(problem.detector) ** 0.5


def raster_start(problem: Problem) -> Result:
    """A start for the default solver that, unlike a flat one, needs no smoothness of the object."""
    return solve_raster(problem, "SubspaceCompletion", None, completes=True)
