"""Where a fit on the frames begins: a flat object and a first probe, or an earlier result."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..effects.slices import Slices, split
from ..feeding.batches import Conversion, Frames
from ..feeding.blocks import Blocks
from ..feeding.dealing import deal
from ..feeding.resident import Resident
from ..fitting.estimate import Estimate, Geometry, geometry_of
from ..fitting.first_probe import aim_probe, probes_from_frames, shadow_pairs
from ..fitting.gauge import with_room
from ..fitting.noise_model import first_likelihood
from ..fitting.state import Fit, Plan
from ..fitting.survey import Survey, survey
from ..model.effect import Effect, Setting
from ..model.forward import at_entrance, moved_by
from ..numerics.control import jit_hastily
from ..numerics.elementary import norm
from .problem import Problem
from .result import Result

# Frames that light this many pixels on average are never empty by chance.
_NEVER_EMPTY = 15


class Units(NamedTuple):
    """In a fit the frames have mean 1, and an object of amplitude 1 gives that much light."""

    counts: Float[Array, ""]
    """What the fit calls 1."""
    light: Float[Array, ""]
    """The norm of the fit's first probe."""
    brightness: Float[Array, ""]
    """That of the given one."""


class Prepared(NamedTuple):
    """A problem in the units of a fit."""

    frames: Frames
    sample: Resident
    """The frames that are in every process's memory."""
    survey: Survey
    setting: Setting
    units: Units
    fit: Fit
    """A flat object under the given probe, with effects that as yet change nothing."""


def prepare(problem: Problem, plan: Plan) -> Prepared:
    """It reads no frame but those of the problem's sample."""
    sample, pixels = problem.sample, int(np.prod(problem.shape))
    dealt = deal(sample.frames.shape, pixels, plan.modes, plan.seed)
    conversion, prepared = _look(sample, plan.effects, not plan.free_probe, dealt.among(1)[0])
    dtype = sample.frames.dtype
    zero = np.zeros((), dtype)
    fit = prepared.fit._replace(free=(zero,) * len(plan.effects), prior_weight=zero)  # type: ignore[arg-type]
    if problem.stack is None:
        return prepared._replace(frames=prepared.sample, fit=fit)
    frames = Blocks(problem.stack, conversion, deal(problem.stack.shape, pixels, plan.modes, plan.seed))
    return prepared._replace(frames=frames, fit=fit)


@jit_hastily
def _look(
    problem: Problem, effects: tuple[Effect, ...], fixed_probe: bool, table: Int[Array, "parts batches batch"]
) -> tuple[Conversion, Prepared]:
    normal, unit, brightness = problem.normalised()
    scan, numbers = problem.scan, jnp.arange(len(problem.frames)) if problem.numbers is None else problem.numbers
    lit_pixels = jnp.sum(normal.frames > 0, range(1, normal.frames.ndim))
    # A frame without a photon is a lost exposure, unless the others are nearly as dark, or the object may be opaque.
    conversion = Conversion(scan, unit, (lit_pixels.mean() > _NEVER_EMPTY) & (not scan.periodic))
    counts = conversion(problem.frames)
    seen = survey(counts)
    if scan.saturation is not None:
        seen = seen._replace(saturation=(scan.saturation / unit * (1 - 1e-6)).astype(unit.dtype))
    geometry = geometry_of(scan, problem.detector, unit.dtype, fixed_probe)
    used = geometry.used.at[numbers].set(jnp.where(conversion.drops_empty & (lit_pixels == 0), 0, 1))
    setting, units = Setting(scan, unit, seen.mean, used), Units(unit, jnp.sqrt(seen.mean.sum()), brightness)
    flat = jnp.ones((1, *problem.shape), normal.probe.dtype)
    estimate = Estimate(flat, units.light * normal.probe, tuple(effect._sized(setting) for effect in effects))
    fit = Fit(estimate, dataclasses.replace(geometry, used=used), first_likelihood(seen), (), 0 * unit)
    sample = Resident(counts, jnp.asarray(numbers, jnp.int32), table)
    return conversion, Prepared(None, sample, seen, setting, units, fit)  # type: ignore[arg-type]


def fresh_fits(has_probe: bool, prepared: Prepared) -> list[Fit]:
    """A flat object under the given probe, or under each of those that the frames suggest."""
    fit, mean = with_room(prepared.fit, prepared.fit.estimate.effects), prepared.survey.mean
    probes, geometry = [fit.estimate.probe], fit.geometry
    if not has_probe:
        pairs, steps = shadow_pairs(geometry.corners, geometry.shifts, mean)
        probes = probes_from_frames(prepared.frames.take(pairs), steps, mean, geometry.propagator)
    elif not geometry.fixed_probe and prepared.setting.scan._calibration is None:
        probes = [aim_probe(probes[0], mean, geometry.propagator)]
    return [fit._replace(estimate=fit.estimate._replace(probe=probe)) for probe in probes]


def earlier_fit(start: Result, plan: Plan, prepared: Prepared) -> Fit:
    """Take from an earlier result its object, and whatever else this fit may change or would try."""
    fit, positions = prepared.fit, start.positions if start._moved else None
    earlier = (start._stack(), start.probe[: plan.modes], positions, start._fitted(), plan.trials)
    estimate, geometry, resumed = _resumed(*earlier, fit.estimate, fit.geometry, prepared.setting, prepared.units)
    free = tuple(np.asarray(was, geometry.used.dtype) for was in resumed)
    return with_room(fit._replace(estimate=estimate, geometry=geometry, free=free), estimate.effects)  # type: ignore[arg-type]


@jit_hastily
def _resumed(
    x: Complex[Array, "slices *shape"],
    probe: Complex[Array, "modes *window"],
    positions: Float[Array, "frames axes"] | None,
    entries: Mapping[str, Array],
    trials: tuple[Effect, ...],
    flat: Estimate,
    geometry: Geometry,
    setting: Setting,
    units: Units,
) -> tuple[Estimate, Geometry, tuple[bool, ...]]:
    dtype, size = flat.probe.dtype, norm(probe)
    light = units.light if geometry.fixed_probe else size / jnp.sqrt(units.counts)
    probe = flat.probe if geometry.fixed_probe else (probe * (light / size)).astype(dtype)
    x = (x * (size / jnp.sqrt(units.counts) / light) ** (1 / len(x))).astype(dtype)
    pairs = [(effect._resumed(entries, setting), effect) for effect in flat.effects]
    pairs += [
        (kept, kept)
        for effect in trials
        if not effect._only_warns and (kept := effect._sized(setting)._resumed(entries, setting))
    ]
    pairs.sort(key=lambda pair: pair[1]._order)
    effects = tuple(new or old for new, old in pairs)
    if not any(new is not None and new._onward(probe.shape[1:], 1) is not None for new, _ in pairs):
        x = x.prod(axis=0, keepdims=True)
    x = x if len(x) == 1 else split(x, next(effect.count for effect in effects if isinstance(effect, Slices)))
    probe = at_entrance(probe, effects, len(x), -1)
    if positions is not None:
        corners = jnp.floor(positions)
        shifts = (positions - corners).astype(units.counts.dtype)
        shifts = shifts if (moves := moved_by(None, effects)) is None else shifts - moves
        geometry = dataclasses.replace(geometry, corners=corners.astype(jnp.int32), shifts=shifts)
    return Estimate(x, probe, effects), geometry, tuple(new is not None for new, _ in pairs)
