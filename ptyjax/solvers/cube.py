"""The paper's solvers on a calibrated 4D-STEM cube."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..effects.descan import descan_of
from ..electrons.completion import complete_cube, correlations, lattice_of
from ..errors import InputError
from ..model.forward import from_stored
from ..model.stack import frames_in_a_chunk
from ..numerics.control import is_eager, jit_hastily
from ..numerics.elementary import fill_gaps, is_concrete
from .calibrated import with_microscope
from .on_frames import judge_object
from .problem import Problem
from .result import Result, Status


def solve_cube(problem: Problem, name: str, epsilon: Float[Array, ""] | None, completes: bool) -> Result:
    """One pass over the frames gives all that is needed of them, and another judges the answer."""
    scan, known = problem.scan, problem.scan._calibration
    assert known is not None
    problem.require_probe(name)
    if not is_concrete(known) or problem.probe.shape != (1, *problem.detector):
        raise InputError(f"{name} needs a probe of one mode and the frames' shape, and a scan that is not traced")
    lattice, cells = lattice_of(known, problem.detector), known._cells.astype(int)
    frames, tilts = problem.stack or problem.frames, (cells - cells.mean(axis=0)) @ known.descan
    step = frames_in_a_chunk(problem.detector) if problem.stack else len(frames)
    parts = [
        correlations(_centred(problem.sample, jnp.asarray(frames[n : n + step])), tilts[n : n + step], lattice)
        for n in range(0, len(frames), step)
    ]
    corner = scan.positions[0] - known._cells[0] @ known._steps()
    values = _on_raster(parts, cells, known._raster)
    x, epsilon = complete_cube(values, problem.probe[0], lattice, epsilon, completes, corner, problem.shape)
    result = judge_object(problem, name, x, None, descan_of(known), amplitude_is_one=True)
    result = result._with(epsilon=epsilon, status=result.status | int(Status.COARSE_STEP) * (lattice.stride > 1))
    return with_microscope(result, scan) if is_eager(result) else result


@eqx.filter_jit
def _centred(problem: Problem, frames: Float[Array, "n rows columns"]) -> Float[Array, "n rows columns"]:
    frames = frames if problem.scan.mask is None else jnp.where(problem.scan.mask, jnp.nan, frames)
    return jnp.fft.fftshift(from_stored(fill_gaps(frames, 2), problem.scan), (1, 2))


@jit_hastily
def _on_raster(parts: list[Array], cells: np.ndarray, raster: tuple[int, int]) -> Array:
    """A place without a frame, or without light, gets the mean."""
    values = jnp.concatenate(parts, axis=1)
    mean = values.mean(axis=1, keepdims=True)
    return (
        jnp.tile(mean[..., None], raster).at[:, cells[:, 0], cells[:, 1]].set(jnp.where(values[0] == 0, mean, values))
    )
