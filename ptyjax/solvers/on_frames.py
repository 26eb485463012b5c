"""From a problem to a fit on its frames, and from that fit to a result."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..errors import some_of
from ..fitting import steps
from ..fitting.coverage import dose_map, edge_share, lit_region, overlap
from ..fitting.derivative import differentiable
from ..fitting.doubt import disagreement
from ..fitting.estimate import Estimate, Geometry
from ..fitting.gauge import settled
from ..fitting.noise_model import likelihood_words
from ..fitting.short_lags import is_strong
from ..fitting.state import FLAT, NO_PROBE, Fit, Job, Origin, Plan
from ..fitting.statistics import Statistics, statistics
from ..fitting.trials import SLICES_MISS
from ..fitting.variables import is_constrained
from ..model.effect import Effect, Setting
from ..model.forward import at_entrance, moved_by, to_stored
from ..model.propagation import FarField
from ..numerics.control import is_eager, jit_hastily
from ..numerics.elementary import is_concrete
from ..numerics.implicit import fix_global_phase
from ..stages.inversion import has_all_lags
from .calibrated import with_microscope
from .first_estimate import Prepared, Units, earlier_fit, fresh_fits, prepare
from .problem import Listener, Problem
from .result import Progress, Result, Status, flags

# Measured frames are never modelled perfectly, so only a fit this far above the noise is flagged, unless it is exact.
_NOISE_RATIO = 2.0
_EXACT = 1e-3
# It must also miss the first of these shares of what differs from frame to frame. The second is too much at any noise.
_SOME_MISSED, _MUCH_MISSED = 0.02, 0.1
# The most by which a second fit's image may differ.
_DISAGREEMENT = 0.3
# The least number of frames that should share a pixel, along each axis.
_LEAST_OVERLAP = 1.35
# The share of the probe's power at the rim of its window above which the detector samples it too coarsely.
_MOST_AT_EDGE = 0.08


def fit_frames(problem: Problem, plan: Plan, start: Result | None, listener: Listener | None) -> Result:
    """Fit from a flat object, or from an earlier result."""
    start = None if start is None or start._stages_left == NO_PROBE.lag_stages_left else start
    eager = is_eager(problem, plan, start)
    problem, plan = (problem.streamed(), plan) if eager else (problem, dataclasses.replace(plan, trials=()))
    held, held_plan, start = (problem, plan, start) if eager else jax.lax.stop_gradient((problem, plan, start))
    prepared = prepare(held, held_plan)
    starts = fresh_fits(problem.has_probe, prepared) if start is None else [earlier_fit(start, plan, prepared)]
    origin = FLAT if start is None else Origin(start._stages_left, start._is_rough)
    history: list[float] = []
    passes = itertools.count(1)

    def result_of(fit: Fit, judged: Statistics, prepared: Prepared = prepared) -> Result:
        moved = moved_by(None, fit.estimate.effects) is not None or (start is not None and start._moved)
        moved = moved or bool(job.findings.put_back)
        steps_taken = jnp.asarray(np.array(history, fit.geometry.used.dtype)) if history else judged.residual[None]
        result = _as_result(problem, "Auto", prepared, fit, judged, steps_taken, moved)
        if not is_concrete(result):
            return result
        status = jnp.asarray(np.int32(result.status) | np.int32(Status.THICK * job.findings.is_thick))
        return with_microscope(result._with(choices=_choices(job, fit, origin), status=status), problem.scan)

    def on_pass(stage: str, value: Any, fit: Fit, reached: Origin, aside: bool = False) -> None:
        def snapshot() -> Result:  # It is judged on the sample, so it needs neither the disk nor another process.
            now = settled(job, fit)
            result = result_of(now, statistics(now.estimate, now.geometry, now.likelihood, prepared.sample))
            status = result.status | int(Status.UNFINISHED)
            return result._with(status=status, _stages_left=reached.lag_stages_left, _is_rough=reached.is_rough)

        if is_concrete(value):
            residual = math.sqrt(max(float(value), 0) / (np.asarray(fit.geometry.used).sum() * job.survey.mean.size))
            history.extend([] if aside else [residual])
            if listener:
                listener(Progress(stage, next(passes), residual, snapshot))

    job = Job(prepared.frames, prepared.survey, prepared.setting, held_plan, on_pass)
    fit, judged = steps.run(job, starts if eager else starts[:1], origin)
    if is_concrete(problem, plan):
        result = result_of(fit, judged)
        return (
            _checked(result, disagreement(job, fit, judged))
            if eager and not (plan.brief or job.findings.is_thick)
            else result
        )
    traced = prepare(problem, plan)
    return result_of(differentiable(fit, traced.frames, traced.fit.estimate), judged, traced)


def _checked(result: Result, difference: float | None) -> Result:
    if difference is None:
        return result
    status = np.int32(result.status) | np.int32(Status.UNRELIABLE * (difference > _DISAGREEMENT))
    return result._with(status=jnp.asarray(status), disagreement=jnp.asarray(result.misfit.dtype.type(difference)))


def first_overlap(problem: Problem) -> float:
    """How many frames share a typical pixel, under the given probe or the one estimated from the frames."""
    estimate, geometry, *_ = fresh_fits(problem.has_probe, prepare(problem.streamed(), Plan()))[0]
    return float(overlap(dose_map(estimate.probe, geometry, problem.shape), estimate.probe, geometry))


def judge_object(
    problem: Problem,
    name: str,
    x: Complex[Array, "*shape"],
    history: Float[Array, " steps"] | None,
    effects: tuple[Effect, ...] = (),
    amplitude_is_one: bool = False,
) -> Result:
    """The result for an object that another solver found for the normalised problem, or with an amplitude of 1."""
    prepared = prepare(problem, Plan(effects, modes=len(problem.probe)))
    x = x[None] if amplitude_is_one else x[None] / prepared.units.light
    fit = prepared.fit._replace(estimate=prepared.fit.estimate._replace(object=x), free=(np.ones(()),) * len(effects))  # type: ignore[arg-type]
    judged = statistics(fit.estimate, fit.geometry, fit.likelihood, prepared.frames)
    return _as_result(problem, name, prepared, fit, judged, judged.misfit[None] if history is None else history, False)


def _choices(job: Job, fit: Fit, origin: Origin) -> tuple[str, ...]:
    """What the fit did, in words."""
    effects = (effect for effect, free in zip(fit.estimate.effects, fit.free, strict=True) if free)
    said = [
        "probe refined" if job.plan.free_probe else "probe fixed",
        "short lags first" * bool(is_strong(job, origin)),
    ]
    said += [effect._words(fit.estimate.waves) for effect in effects]
    fates = {
        "left out: the others contradict them": job.findings.left_out,
        "moved to where they fit": job.findings.put_back,
    }
    said += [f"frame(s) {some_of(frames)} {fate}" for fate, frames in fates.items() if frames]
    return (*filter(None, said), *likelihood_words(fit.likelihood, job.survey))


def _as_result(
    problem: Problem, name: str, prepared: Prepared, fit: Fit, judged: Statistics, history: Array, moved: bool
) -> Result:
    """Without the effects that were not fitted and the margin that was not used, unless shapes must be static."""
    setting, bare = prepared.setting._replace(used=fit.geometry.used), problem.sample
    result, entries = _result(bare, fit.estimate, fit.geometry, setting, prepared.units, judged, moved)
    concrete = is_concrete(result, fit.free)
    kept = [
        own
        for effect, free, own in zip(fit.estimate.effects, fit.free, entries, strict=True)
        if not concrete or free or effect._is_worth_keeping(setting)
    ]
    result = result._with(solver=name, history=history)._with_fitted({k: v for own in kept for k, v in own.items()})
    if not (concrete and (moved or fit.geometry.has_margin or problem.scan._is_widened())) or problem.scan.periodic:
        return result
    positions = np.asarray(result.positions)
    low, high = np.floor([positions.min(axis=0), positions.max(axis=0)]).astype(int)
    covered = tuple(map(slice, low, high + result.probe.shape[1:]))
    return result._cut(covered)._with(positions=jnp.asarray(positions - low.astype(positions.dtype)))


@jit_hastily
def _result(
    problem: Problem,
    estimate: Estimate,
    geometry: Geometry,
    setting: Setting,
    units: Units,
    judged: Statistics,
    moved: bool,
) -> tuple[Result, list[dict[str, Array]]]:
    scan, x, probe, unit = problem.scan, estimate.object.prod(axis=0), estimate.probe, units.counts
    dose, count = dose_map(probe, geometry, x.shape), len(estimate.object)
    lit = lit_region(dose)
    if geometry.fixed_probe:
        size, scaled = units.light * jnp.sqrt(unit) / units.brightness, problem.probe
    else:
        size = 1 / jnp.mean(jnp.abs(x), where=lit)
        scaled = at_entrance(probe, estimate.effects, count) * (jnp.sqrt(unit) / size)
    coarse = isinstance(scan.propagator, FarField) and not has_all_lags(problem.detector, problem.window_shape)
    some = _SOME_MISSED if count == 1 else SLICES_MISS
    # An electron camera spreads its noise, which then passes for signal. But a calibration has checked the geometry.
    vouched = scan._calibration is not None and not scan._calibration._doubted
    above = (judged.noise_ratio > _NOISE_RATIO) & ((judged.unexplained > some) | geometry.fixed_probe)
    status = {
        Status.NOT_FINITE: ~(jnp.isfinite(judged.misfit) & jnp.isfinite(x).all() & jnp.isfinite(probe).all()),
        Status.ABOVE_NOISE: (above | ((judged.unexplained > _MUCH_MISSED) & (not vouched))) & (judged.misfit > _EXACT),
        Status.LOW_OVERLAP: overlap(dose, probe, geometry) < _LEAST_OVERLAP**x.ndim,
        Status.UNDERSAMPLED: coarse
        & (edge_share(probe, tuple(map(max, problem.detector, probe.shape[1:]))) > _MOST_AT_EDGE),
    }
    shifts = moved_by(geometry.shifts, estimate.effects)
    positions = geometry.corners + (0 if shifts is None else shifts) if moved or geometry.has_margin else scan.positions
    slices = (
        estimate.object if is_constrained(estimate) else jax.vmap(fix_global_phase, (0, None))(estimate.object, lit)
    )
    slices = slices * size ** (1 / count)
    result = Result(
        object=slices.prod(axis=0),
        slices=slices if count > 1 else None,
        probe=scaled,
        positions=jnp.asarray(positions, unit.dtype),
        misfit=judged.misfit,
        noise=unit * jnp.sqrt(judged.read_variance + judged.gain),
        noise_ratio=judged.noise_ratio,
        status=flags(status),
        history=judged.misfit,
        solver="",
        _detector=problem.detector,
        _moved=moved,
        residual=judged.residual,
        read_noise=unit * jnp.sqrt(judged.read_variance),
        gain=unit * judged.gain,
        lit=lit,
        pixel_size=scan.pixel_size,
        wavelength=scan.wavelength,
        unexplained=judged.unexplained,
        residual_by_frame=judged.by_frame,
        residual_by_pixel=to_stored(jnp.sqrt(unit) * judged.by_pixel, scan),
    )
    return result, [effect._entries(setting) for effect in estimate.effects]
