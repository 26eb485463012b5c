"""Where a fit on the frames begins: a flat object and a first probe, or an earlier result."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..fitting.choices import Plan
from ..fitting.estimate import Geometry, Unknowns, bare_estimate
from ..fitting.frames import Batch, Batches, Conversion, Frames, batch_size, in_batches
from ..fitting.probes import aim_probe, probe_from_frames, shadow_pairs
from ..fitting.share import own_share
from ..fitting.survey import Survey, survey
from ..model.forward import from_stored
from ..model.stack import Stack, sample_of
from ..numerics.elementary import abs2
from .problem import Problem
from .result import Result

# Frames that light this many pixels on average are never empty by chance.
_NEVER_EMPTY = 15


class Prepared(NamedTuple):
    """The frames with mean 1, and a flat object of amplitude 1 under a probe that gives that much light."""

    frames: Frames
    sample: Batches
    """Those of the frames that are in the problem itself, and so in every process's memory."""
    survey: Survey
    unknowns: Unknowns
    geometry: Geometry


def prepare(problem: Problem, modes: int, stack: Stack | None = None) -> Prepared:
    """With a stack, the problem holds only a sample of its frames."""
    index = np.arange(len(problem.frames)) if stack is None else sample_of(stack.shape)
    conversion, prepared = _look(problem, modes, jnp.asarray(index.astype(np.int32)))
    if stack is None:
        return prepared
    frames = own_share(stack, conversion, modes)
    used = prepared.geometry.used
    if conversion.drops_empty:
        used = frames.sum(_mark_used, None, jnp.zeros_like(used))
    return _using(prepared._replace(frames=frames), used)


@eqx.filter_jit
def _look(problem: Problem, modes: int, index: Int[Array, " frames"]) -> tuple[Conversion, Prepared]:
    normal, unit, _ = problem.normalised()
    lit_pixels = jnp.sum(normal.frames > 0, range(1, normal.frames.ndim))
    # A frame without a photon is a lost exposure, unless the others are nearly as dark, or the object may be opaque.
    conversion = Conversion(problem.scan, unit, (lit_pixels.mean() > _NEVER_EMPTY) & (not problem.scan.periodic))
    counts = conversion(problem.frames)
    seen, frames = survey(counts), in_batches(counts, index, batch_size(counts.shape, modes))
    if problem.scan.saturation is not None:
        seen = seen._replace(saturation=(problem.scan.saturation / unit * (1 - 1e-6)).astype(unit.dtype))
    flat = jnp.full(problem.shape, jnp.sqrt(seen.mean.sum()))
    unknowns, geometry = bare_estimate(flat, normal.probe, problem.scan, problem.detector)
    used = geometry.used.at[index].set(jnp.where(conversion.drops_empty & (lit_pixels == 0), 0, 1))
    return conversion, _using(Prepared(frames, frames, seen, unknowns, geometry), used)


def _mark_used(_: Any, used: Float[Array, " frames"], batch: Batch) -> Float[Array, " frames"]:
    return used.at[batch.index].add(batch.weight.max(range(1, batch.weight.ndim)))


def _using(prepared: Prepared, used: Float[Array, " frames"]) -> Prepared:
    geometry = eqx.tree_at(lambda g: g.used, prepared.geometry, used)
    return prepared._replace(unknowns=prepared.unknowns._replace(frame_scale=used), geometry=geometry)


def fresh_estimate(has_probe: bool, plan: Plan, prepared: Prepared, margin: int) -> tuple[Unknowns, Geometry]:
    """A flat object, and the given probe or one that the frames suggest."""
    frames, _, seen, unknowns, geometry = prepared
    probe = unknowns.probe
    if not has_probe:
        pairs, steps = shadow_pairs(geometry.corners, unknowns.shifts, seen.mean)
        probe = probe_from_frames(frames.take(pairs), steps, seen.mean, geometry.propagator)
    elif plan.free_probe:
        probe = aim_probe(probe, seen.mean, geometry.propagator)
    return _with_room(unknowns._replace(probe=probe), geometry, plan, margin)


@eqx.filter_jit
def _with_room(unknowns: Unknowns, geometry: Geometry, plan: Plan, margin: int) -> tuple[Unknowns, Geometry]:
    """Make room for the positions to move, and say what stays."""
    if plan.positions and unknowns.shifts is None:
        unknowns = unknowns._replace(shifts=jnp.zeros(geometry.corners.shape, unknowns.background.dtype))
    unknowns = unknowns._replace(object=jnp.pad(unknowns.object, margin, "edge"))
    holds = ("probe",) * (not plan.free_probe) + ("shifts",) * (not plan.positions)
    return unknowns, dataclasses.replace(geometry, corners=geometry.corners + margin, holds=holds)


def earlier_estimate(
    problem: Problem, plan: Plan, start: Result, unknowns: Unknowns, geometry: Geometry, margin: int
) -> tuple[Unknowns, Geometry]:
    """Take from an earlier result its object, and whatever else this fit may change."""
    _, unit, brightness = problem.normalised()
    dtype = unit.dtype
    probe, earlier = unknowns.probe, start.probe.astype(unknowns.probe.dtype)
    size = jnp.sqrt(abs2(earlier).sum())
    if plan.free_probe:
        probe = earlier[: plan.modes] / size
    unknowns = unknowns._replace(object=start.object.astype(probe.dtype) * (size / jnp.sqrt(unit)), probe=probe)
    if start.frame_scale is not None and plan.frame_scale is not False:
        unknowns = unknowns._replace(frame_scale=start.frame_scale.astype(dtype))
    if start.background is not None and plan.background is not False:
        unknowns = unknowns._replace(background=from_stored(start.background.astype(dtype), problem.scan) / unit)
    if start._moved:
        corners = jnp.floor(start.positions)
        unknowns = unknowns._replace(shifts=(start.positions - corners).astype(dtype))
        geometry = eqx.tree_at(lambda g: g.corners, geometry, corners.astype(jnp.int32))
    return _with_room(unknowns, geometry, plan, margin)
