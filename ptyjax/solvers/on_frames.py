"""From a problem to a fit on its frames, and from that fit to a result."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..fitting.choices import Plan
from ..fitting.coverage import dose_map, edge_share, lit_region, overlap
from ..fitting.derivative import differentiable
from ..fitting.estimate import Geometry, Unknowns
from ..fitting.gauge import anchor
from ..fitting.probes import orthogonal_modes
from ..fitting.schedule import Fit
from ..fitting.statistics import Statistics, statistics
from ..model.forward import to_stored
from ..model.propagation import FarField
from ..numerics.elementary import is_concrete
from ..numerics.implicit import fix_global_phase
from ..stages.inversion import has_all_lags
from .first_estimate import earlier_estimate, fresh_estimate, prepare
from .problem import Listener, Problem
from .result import Progress, Result, Status, flags

# Measured frames are never modelled perfectly, so only a fit this far above the noise is flagged, unless it is exact.
_NOISE_RATIO = 2.0
_EXACT = 1e-3
# The least number of frames that should share a pixel, along each axis.
_LEAST_OVERLAP = 1.35
# The share of the probe's power at the rim of its window above which the detector samples it too coarsely.
_MOST_AT_EDGE = 0.08
# The pixels by which a refined position may leave the scanned area.
_MARGIN = 8


def fit_frames(problem: Problem, plan: Plan, start: Result | None, listener: Listener | None) -> Result:
    """Fit from a flat object, or from an earlier result."""
    problem, stack = problem.sampled() if is_concrete(problem, start) else (problem, None)
    fixed, start = (problem, start) if is_concrete(problem, start) else jax.lax.stop_gradient((problem, start))
    margin = _MARGIN if plan.positions and not problem.scan.periodic and is_concrete(problem, start) else 0
    frames, sample, seen, unknowns, geometry = prepared = prepare(fixed, plan.modes, stack)
    if start is not None:
        unknowns, geometry = earlier_estimate(fixed, plan, start, unknowns, geometry, margin)
    else:
        unknowns, geometry = fresh_estimate(fixed.has_probe, plan, prepared, margin)
    history: list[float] = []
    moved = plan.positions or (start is not None and start._moved)

    def result_of(unknowns: Unknowns, now: Geometry, judged: Statistics) -> Result:
        steps = jnp.asarray(np.array(history, seen.mean.dtype)) if history else judged.residual[None]
        return _trimmed(_result(problem, "Auto", unknowns, now, judged, steps, plan.free_probe, moved), fit, margin)

    def on_pass(stage: str, value: float, best: Callable[[], Unknowns]) -> None:
        def snapshot() -> Result:  # It is judged on the sample, so it needs neither the disk nor another process.
            found, now = best(), eqx.tree_at(lambda g: g.used, fit.geometry, geometry.used)
            found, now = anchor(found, now) if plan.positions else (found, now)
            result = result_of(found, now, statistics(found, now, sample, seen.saturation))
            return result._with(status=result.status | int(Status.UNFINISHED), _stages_left=fit.stages_left)

        history.append(math.sqrt(max(value, 0) / (np.asarray(fit.geometry.used).sum() * seen.mean.size)))
        if listener:
            listener(Progress(stage, len(history), history[-1], snapshot))

    fit = Fit(frames, seen, unknowns, geometry, plan, on_pass)
    if start is not None:
        fit.background = start.background is not None and plan.background is not False
        fit.frame_scale = start.frame_scale is not None and plan.frame_scale is not False
        fit.stages_left = start._stages_left
    judged = fit.run()
    if is_concrete(problem):
        return result_of(fit.unknowns, fit.geometry, judged)
    _, batches, _, first, _ = prepare(problem, plan.modes)
    traced = differentiable(fit, batches, first.probe)
    return result_of(traced, fit.geometry, judged)


def first_overlap(problem: Problem) -> float:
    """How many frames share a typical pixel, under the given probe or the one estimated from the frames."""
    plan = Plan(False, 1, False, False, False, None, None)
    problem, stack = problem.sampled()
    unknowns, geometry = fresh_estimate(problem.has_probe, plan, prepare(problem, 1, stack), 0)
    return float(overlap(dose_map(unknowns.probe, geometry, problem.shape), unknowns.probe, geometry))


def judge_object(
    problem: Problem, name: str, x: Complex[Array, "*shape"], history: Float[Array, " steps"] | None
) -> Result:
    """The result for an object that another solver found for the normalised problem."""
    frames, _, seen, unknowns, geometry = prepare(problem, len(problem.probe))
    unknowns = unknowns._replace(object=x)
    judged = statistics(unknowns, geometry, frames, seen.saturation)
    result = _result(
        problem, name, unknowns, geometry, judged, judged.misfit[None] if history is None else history, False, False
    )
    return result._with(frame_scale=None, background=None)


@eqx.filter_jit
def _result(
    problem: Problem,
    name: str,
    unknowns: Unknowns,
    geometry: Geometry,
    judged: Statistics,
    history: Array,
    free_probe: bool,
    moved: bool,
) -> Result:
    _, unit, brightness = problem.normalised()
    scan, x = problem.scan, unknowns.object
    dose = dose_map(unknowns.probe, geometry, x.shape)
    lit, beam = lit_region(dose), unknowns.frame_scale.sum() / geometry.used.sum()
    size = jnp.sqrt(unit * beam)
    if free_probe:
        brightness = size * jnp.mean(jnp.abs(x), where=lit)
    coarse = isinstance(scan.propagator, FarField) and not has_all_lags(problem.detector, problem.window_shape)
    status = {
        Status.NOT_FINITE: ~jnp.isfinite(judged.misfit),
        Status.ABOVE_NOISE: (judged.noise_ratio > _NOISE_RATIO) & (judged.misfit > _EXACT),
        Status.LOW_OVERLAP: overlap(dose, unknowns.probe, geometry) < _LEAST_OVERLAP**x.ndim,
        Status.UNDERSAMPLED: coarse & (edge_share(unknowns.probe, problem.detector) > _MOST_AT_EDGE),
    }
    fitted = geometry.corners + unknowns.shifts if moved and unknowns.shifts is not None else scan.positions
    return Result(
        object=fix_global_phase(x, lit) * (size / brightness),
        probe=orthogonal_modes(unknowns.probe) * brightness if free_probe else problem.probe,
        positions=jnp.asarray(fitted, unit.dtype),
        misfit=judged.misfit,
        noise=unit * jnp.sqrt(judged.read_variance + judged.gain),
        noise_ratio=judged.noise_ratio,
        status=flags(status),
        history=history,
        solver=name,
        _detector=problem.detector,
        _moved=moved,
        residual=judged.residual,
        read_noise=unit * jnp.sqrt(judged.read_variance),
        gain=unit * judged.gain,
        lit=lit,
        frame_scale=unknowns.frame_scale / beam,
        background=to_stored(unit * unknowns.background, scan),
        pixel_size=scan.pixel_size,
    )


def _trimmed(result: Result, fit: Fit, margin: int) -> Result:
    """Drop the effects that were not fitted and the margin that was not used. Traced shapes cannot depend on either."""
    if not is_concrete(result):
        return result
    if margin:
        positions = np.asarray(result.positions)
        low, high = np.floor([positions.min(axis=0), positions.max(axis=0)]).astype(int)
        covered = tuple(map(slice, low, high + result.probe.shape[1:]))
        x, lit = (jnp.asarray(np.asarray(values)[covered]) for values in (result.object, result.lit))
        result = result._with(object=x, lit=lit, positions=jnp.asarray(positions - low.astype(positions.dtype)))
    return result._with(
        frame_scale=result.frame_scale if fit.frame_scale or not np.asarray(result.frame_scale).all() else None,
        background=result.background if fit.background else None,
        choices=fit.choices(),
    )
