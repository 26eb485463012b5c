"""Making a fit's state: from a start, from an earlier result, for a part of the scan, or with other effects."""

import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from ..descent.fit import Estimate, Fit, Geometry
from ..diagnostics.noise import first_likelihood
from ..errors import InputError
from ..instruments.instrument import Start
from ..model.backends import BeamPath
from ..model.effect import Effect, Waves, map_fields, overrides, rows_of
from ..model.kernel_check import kernel_serves
from ..model.scan import split_positions
from ..numerics.compiling import is_concrete, namespace, rounded_up, without_slopes
from ..numerics.elementary import abs2, norm
from .job import Job, margin_of
from .result import OWN_FIELDS, Result, slices_of

# With the kernel, dark modes and idle effects cost little, and let every trial share one program.
_ROOM_FOR_MODES = 4
# An object whose sides differ by less than this factor is made square, so that all orientations share one.
_NEARLY_SQUARE = 1.2


def flat_fit(job: Job, start: Start) -> Fit:
    """A clear object under the start's probe, which is scaled to the light, with the effects that come first."""
    plan, others = job.plan, {type(effect): effect for effect in start.effects}
    fit = _bare_fit(job, lit_probe(job, start.probe[: plan.modes]))
    if given := job.instrument.first_object():
        x = given[0] * (given[1] / norm(fit.estimate.probe) / job.setting.unit**0.5)
        fit = job.cast(fit.with_estimate(object=placed(job, fit, x[None])))
    first = [others.pop(type(effect), effect) for effect in (*plan.stacks[:1], *plan.wishes.first)]
    for effect in (*first, *plan.wishes.provisional):
        fit = with_effect(job, fit, effect)
    return fit


def lit_probe(job: Job, probe: Complex[Any, "modes *window"]) -> Complex[Any, "modes *window"]:
    """Scaled to give the mean frame's light, in the good pixels if it is to be refined."""
    xp, mean = namespace(probe, job.seen), job.seen.mean
    probe = probe / abs(probe).max()
    if not job.plan.free_probe or job.setting.scan.mask is None:
        return probe * (mean.sum() ** 0.5 / norm(probe))
    seen = abs2(xp.fft.fftn(probe, mean.shape, tuple(range(1, probe.ndim)), "ortho")) * (mean > 0)
    return probe * (mean.sum() / xp.maximum(seen.sum(), 0.02 * abs2(probe).sum())) ** 0.5


def _bare_fit(job: Job, probe: Complex[Any, "modes *window"]) -> Fit:
    scan, plan, seen, xp = job.setting.scan, job.plan, job.seen, namespace(probe)
    corners, shifts = jax.tree.map(lambda rows: rows[job.numbers], split_positions(scan, seen.mean.dtype))
    shape = scan.object_shape(probe.shape[1:])
    if margin := margin_of(job, shape):
        is_whole_size = job.frames.dealt.room >= len(scan.positions)
        corners = corners - (0 if is_whole_size else corners.min(axis=(0, 1))) + margin
        shape = _room_for(
            np.add(shape if is_whole_size else corners.max(axis=(0, 1)) - margin + probe.shape[1:], 2 * margin)
        )
    moves = plan.free_probe and probe.shape[1:] == seen.mean.shape or bool(plan.wishes.first or plan.own)
    shifts = xp.zeros(corners.shape) if shifts is None and moves else shifts
    path = BeamPath(
        scan.propagator, seen.mean.shape, not job.is_traced and kernel_serves(seen.mean.shape, seen.mean.dtype)
    )
    light = 1.0 * (np.arange(len(corners)) < len(job.chosen))
    geometry = Geometry(corners, shifts, light, path, scan.periodic, not plan.free_probe, job.instrument.reciprocal)  # type: ignore[arg-type]
    awaited = {
        type(e): e for e in (*plan.wishes.trials, *plan.wishes.later, *plan.wishes.provisional, *plan.wishes.first)
    }
    idle = [e for e in awaited.values() if job.is_traced or path.has_kernel and not overrides(e, "on_frames")]
    if path.has_kernel and plan.free_probe and plan.wishes.trials:
        probe = np.pad(probe, [(0, max(_ROOM_FOR_MODES - len(probe), 0))] + [(0, 0)] * len(shape))
    effects = tuple(_rows(job, effect.on_prepare(job.setting)) for effect in (*idle, *plan.own))
    likelihood = first_likelihood(seen, plan.likelihood in (None, "poisson"))
    free = np.repeat([0.0, 1.0], [len(idle), len(plan.own)])
    fit = Fit(Estimate(np.ones((1, *shape), complex), probe, effects), geometry, likelihood, free, seen.photon / 2)  # type: ignore[arg-type]
    return job.cast(fit)


def _room_for(shape: Any) -> tuple[int, ...]:
    return tuple(rounded_up(max(shape) if max(shape) < _NEARLY_SQUARE * min(shape) else side) for side in shape)


def _rows(job: Job, effect: Effect) -> Effect:
    """An effect of the whole scan, with the rows of this job's fits."""

    def checked(name: str, values: Any) -> Any:
        if name in effect.per_frame and np.shape(values)[:1] != (count := len(job.setting.scan.positions),):
            key = f"{type(effect).__name__}.{name}"
            raise InputError(f"'{key}' has shape {np.shape(values)}, and needs a row for {count} frames")
        return values if name in effect.held else 1.0 * values

    return job.cast(rows_of(map_fields(checked, job.cast(effect)), job.numbers))


def _including(job: Job, fit: Fit, effect: Effect, waves: Waves, free: bool) -> Fit:
    """It takes the place of one of its class, or else goes first."""
    effects, xp = list(fit.estimate.effects), namespace(fit.free)
    if (slot := slot_of(fit, effect)) is None:
        effects, slot, fit = [effect, *effects], 0, fit._replace(free=xp.pad(fit.free, (1, 0)))
    effects[slot] = _rows(job, effect)
    estimate = job.cast(Estimate(*waves, tuple(effects)))
    return fit._replace(estimate=estimate, free=xp.where(np.arange(len(effects)) == slot, free, fit.free))


def slot_of(fit: Fit, effect: Effect) -> int | None:
    return next((n for n, other in enumerate(fit.estimate.effects) if type(other) is type(effect)), None)


def is_free(fit: Fit, effect: Effect) -> bool:
    """Whether one of its class is being fitted."""
    return (slot := slot_of(fit, effect)) is not None and bool(np.asarray(fit.free)[slot])


def with_effect(job: Job, fit: Fit, effect: Effect) -> Fit:
    """The fit in which the effect has just begun."""
    fit = jax.device_get(fit)
    return _including(job, fit, *effect.on_prepare(job.setting).on_begin(fit.estimate.waves, job.setting), free=True)


def without_effect(job: Job, fit: Fit, effect: Effect) -> Fit:
    """The fit in which it idles."""
    fit = jax.device_get(fit)
    return _including(job, fit, effect.on_prepare(job.setting), fit.estimate.waves, free=False)


def on_part(part: Job, fit: Fit) -> Fit:
    """A fit of the whole scan, cut to a part of it."""
    fit, rows = jax.device_get(fit), part.numbers
    x, geometry, corners = fit.estimate.object, fit.geometry, fit.geometry.corners[rows]
    if len(rows) < len(geometry.light):
        shape = np.ptp(corners, axis=(0, 1)) + fit.estimate.probe.shape[1:]
        margin = margin_of(part, part.setting.scan.object_shape(part.problem.window_shape))
        origin, room = corners.min(axis=(0, 1)) - margin, _room_for(shape + 2 * margin)
        kept = [
            np.clip(first + np.arange(side), 0, n - 1) for first, side, n in zip(origin, room, x.shape[1:], strict=True)
        ]
        x, corners = x[:, *np.ix_(*kept)], corners - origin
    light = geometry.light[rows] * (np.arange(len(rows)) < len(part.chosen))
    shifts = None if geometry.shifts is None else geometry.shifts[rows]
    fit = fit._replace(geometry=dataclasses.replace(geometry, corners=corners, shifts=shifts, light=light))
    return fit.with_estimate(object=x, effects=tuple(rows_of(effect, rows) for effect in fit.estimate.effects))


def with_light(fit: Fit, light: Any) -> Fit:
    return fit._replace(geometry=dataclasses.replace(fit.geometry, light=light))


def placed(job: Job, fit: Fit, x: Complex[Any, "slices *scanned"]) -> Complex[Any, "slices *shape"]:
    """An object that covers the scan's patches, with the margins that this fit has."""
    sides = zip(job.setting.scanned, fit.estimate.object.shape[1:], x.shape[1:], strict=True)
    return namespace(x).pad(x, [(0, 0), *((part.start, side - part.start - n) for part, side, n in sides)], "edge")


def compact(fit: Fit) -> Fit:
    """A fit on the host, without the effects that idle and the modes that are dark."""
    (_, probe, effects), free = fit.estimate, fit.free > 0
    modes = 1 + max(np.flatnonzero(probe.reshape(len(probe), -1).any(axis=1)), default=0)
    return fit._replace(free=fit.free[free]).with_estimate(
        probe=probe[:modes], effects=tuple(itertools.compress(effects, free))
    )


def with_inputs(traced: Job, fit: Fit) -> Fit:
    """The same values, which now depend on the traced probe, optics, thickness and priors. It leaves the kernel."""
    plan, effects = traced.plan, list(fit.estimate.effects)
    first = (*plan.stacks[:1], *plan.wishes.first)
    slots = [*range(len(effects) - len(plan.own), len(effects)), *(slot_of(fit, effect) for effect in first)]
    for slot, effect in zip(slots, (*plan.own, *first), strict=True):

        def following(name: str, value: Any, given: Any, held: tuple[str, ...] = effect.held) -> Any:
            return value + (given - without_slopes(given)) if name in held and not is_concrete(given) else value

        effects[slot] = map_fields(following, effects[slot], _rows(traced, effect.on_prepare(traced.setting)))  # type: ignore[index]
    probe = fit.estimate.probe if plan.free_probe else lit_probe(traced, traced.problem.probe)
    geometry = dataclasses.replace(fit.geometry, path=BeamPath(traced.problem.scan.propagator, traced.problem.detector))
    return traced.cast(fit._replace(geometry=geometry).with_estimate(probe=probe, effects=tuple(effects)))


def earlier_fit(job: Job, earlier: Result) -> tuple[Fit, list[Effect]]:
    """From a result at the job's positions: its object, and whatever else this fit may change or would try.

    The effects that are asked for and that it lacks are returned too, and have not begun.
    """
    plan, earlier = job.plan, jax.device_get(earlier)
    size = norm(earlier.probe) / job.setting.unit**0.5
    probe = earlier.probe / job.setting.unit**0.5 if plan.free_probe else lit_probe(job, job.problem.probe)
    fit, x = _bare_fit(job, probe), slices_of(earlier)
    x = (x if plan.stacks else x.prod(axis=0, keepdims=True)) * (size / norm(probe)) ** (
        1 / len(x) if plan.stacks else 1
    )
    waves, lacking = Waves(placed(job, fit, x), fit.estimate.probe), []
    entries = {name: value for name in OWN_FIELDS if (value := getattr(earlier, name)) is not None} | earlier.effects
    asked: Iterable[Effect] = (*plan.stacks[:1], *plan.wishes.first, *plan.wishes.later)
    for effect in (*asked, *plan.own, *plan.wishes.provisional, *plan.wishes.trials):
        if found := job.cast(effect.on_prepare(job.setting)).on_restore(entries, waves, job.setting):
            fit, waves = _including(job, fit, found[0], found[1], free=True), found[1]
        elif any(effect is other for other in asked):
            lacking.append(effect)
    return job.cast(fit.with_estimate(**waves._asdict())), lacking
