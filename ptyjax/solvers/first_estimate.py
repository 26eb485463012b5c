"""Where a fit on the frames begins: a flat object and a first probe, or an earlier result."""

import equinox as eqx
import jax.numpy as jnp

from ..fitting.estimate import Geometry, Unknowns, bare_estimate
from ..fitting.frames import Frames, batch_frames
from ..fitting.probes import aim_probe, probe_from_frames
from ..fitting.schedule import Plan
from ..fitting.survey import Survey, survey
from ..model.forward import from_stored
from ..numerics.elementary import abs2
from .problem import Problem
from .result import Result

# Frames that light this many pixels on average are never empty by chance.
_NEVER_EMPTY = 15


@eqx.filter_jit
def prepare(problem: Problem, modes: int) -> tuple[Frames, Survey, Unknowns, Geometry]:
    """The frames with mean 1, and a flat object of amplitude 1 under a probe that gives that much light."""
    normal, unit, _ = problem.normalised()
    y, axes = normal.frames, range(1, normal.frames.ndim)
    lit_pixels = jnp.sum(y > 0, axes)
    # A frame without a photon is a lost exposure, unless the others are nearly as dark, or the object may be opaque.
    empty = (lit_pixels == 0) & (lit_pixels.mean() > _NEVER_EMPTY) & (not problem.scan.periodic)
    frames = batch_frames(jnp.where(empty.reshape(-1, *[1] * len(axes)), jnp.nan, y), problem.scan, modes)
    seen = survey(frames.flat()[: len(y)])
    if problem.scan.saturation is not None:
        seen = seen._replace(saturation=(problem.scan.saturation / unit * (1 - 1e-6)).astype(unit.dtype))
    flat = jnp.full(problem.shape, jnp.sqrt(seen.mean.sum()))
    unknowns, geometry = bare_estimate(flat, normal.probe, problem.scan, problem.detector)
    used = (~empty).astype(y.dtype)
    return frames, seen, unknowns._replace(frame_scale=used), eqx.tree_at(lambda g: g.used, geometry, used)


@eqx.filter_jit
def fresh_estimate(
    has_probe: bool, plan: Plan, frames: Frames, seen: Survey, unknowns: Unknowns, geometry: Geometry, margin: int
) -> tuple[Unknowns, Geometry]:
    probe = unknowns.probe
    if not has_probe:
        positions = geometry.corners + (0.0 if unknowns.shifts is None else unknowns.shifts)
        counts = frames.flat()[: len(positions)]
        probe = probe_from_frames(counts, positions.astype(counts.dtype), seen.mean, geometry.propagator)
        probe = probe / jnp.sqrt(abs2(probe).sum())
    elif plan.free_probe:
        probe = aim_probe(probe, seen.mean, geometry.propagator)
    return _with_room(unknowns._replace(probe=probe), geometry, plan, margin)


def _with_room(unknowns: Unknowns, geometry: Geometry, plan: Plan, margin: int) -> tuple[Unknowns, Geometry]:
    """Make room for the positions to move."""
    if plan.positions and unknowns.shifts is None:
        unknowns = unknowns._replace(shifts=jnp.zeros(geometry.corners.shape, unknowns.background.dtype))
    unknowns = unknowns._replace(object=jnp.pad(unknowns.object, margin, "edge"))
    return unknowns, eqx.tree_at(lambda g: g.corners, geometry, geometry.corners + margin)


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
