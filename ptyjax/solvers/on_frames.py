"""The default solver's way with any scan but the paper's: fit the object and the probe to the frames."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..fitting.coverage import dose_map, lit_region
from ..fitting.descent import descend
from ..fitting.estimate import Geometry, Unknowns, bare_estimate
from ..fitting.frames import Frames, batch_frames
from ..fitting.likelihood import Likelihood
from ..fitting.statistics import Statistics, statistics
from ..fitting.variables import Freedom
from ..numerics.implicit import fix_global_phase
from .problem import Listener, Problem
from .result import Progress, Result, Status, flags

_PASSES = 150
_TOLERANCE = 3e-4
_OFFSET = 3e-4
# Measured frames are never modelled perfectly, so only a fit this far above the noise is flagged, unless it is exact.
_NOISE_RATIO = 2.0
_EXACT = 1e-4


def fit_frames(problem: Problem, fixed_probe: bool, listener: Listener | None) -> Result:
    """Fit from a flat object."""
    frames, unknowns, geometry = _begin(problem, jnp.full(problem.shape, np.sqrt(np.prod(problem.detector))))
    history: list[float] = []

    def on_pass(value: float) -> None:
        history.append(np.sqrt(value / problem.frames.size))
        if listener:
            listener(Progress("fitting", len(history), history[-1]))

    offset, free = jnp.asarray([_OFFSET, not fixed_probe], problem.frames.dtype)
    unknowns = descend(unknowns, geometry, frames, Likelihood(offset), Freedom(free), _PASSES, _TOLERANCE, on_pass)
    judged = statistics(unknowns, geometry, frames)
    return _result(problem, "Auto", unknowns, geometry, judged, jnp.asarray(history, offset.dtype), fixed_probe)


def judge_object(problem: Problem, name: str, x: Complex[Array, "*shape"], history: Float[Array, " steps"]) -> Result:
    """The result for an object that another solver found for the normalised problem."""
    frames, unknowns, geometry = _begin(problem, x)
    return _result(problem, name, unknowns, geometry, statistics(unknowns, geometry, frames), history, True)


@eqx.filter_jit
def _begin(problem: Problem, x: Array) -> tuple[Frames, Unknowns, Geometry]:
    normal = problem.normalised()[0]
    frames = batch_frames(normal.frames, problem.scan, len(normal.probe))
    return frames, *bare_estimate(x, normal.probe, problem.scan, problem.detector)


@eqx.filter_jit
def _result(
    problem: Problem,
    name: str,
    unknowns: Unknowns,
    geometry: Geometry,
    judged: Statistics,
    history: Array,
    fixed_probe: bool,
) -> Result:
    _, unit, brightness = problem.normalised()
    lit = lit_region(dose_map(unknowns.probe, geometry, problem.shape))
    if not fixed_probe:
        brightness = jnp.sqrt(unit) * jnp.mean(jnp.abs(unknowns.object), where=lit)
    poor = (judged.noise_ratio > _NOISE_RATIO) & (judged.misfit > _EXACT)
    return Result(
        object=fix_global_phase(unknowns.object) * (jnp.sqrt(unit) / brightness),
        probe=problem.probe if fixed_probe else unknowns.probe * brightness,
        positions=jnp.asarray(problem.scan.positions, unit.dtype),
        misfit=judged.misfit,
        noise=unit * jnp.sqrt(judged.read_variance + judged.gain),
        noise_ratio=judged.noise_ratio,
        status=flags({Status.NOT_FINITE: ~jnp.isfinite(judged.misfit), Status.ABOVE_NOISE: poor}),
        history=history,
        solver=name,
        _detector=problem.detector,
        read_noise=unit * jnp.sqrt(judged.read_variance),
        gain=unit * judged.gain,
        residual=judged.residual,
        lit=lit,
    )
