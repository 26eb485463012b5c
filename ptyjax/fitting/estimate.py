"""Everything that is fitted, the frames that it predicts, and the gradient of their misfit."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..feeding.batches import Batch, Frames, Sum
from ..model.effect import Effect, Waves, fitted_fields, map_fields, rows_of
from ..model.forward import add_patches, cut_patches, expose, extend
from ..model.propagation import Propagator
from ..model.scan import Scan, split_positions
from .likelihood import Likelihood


class Estimate(NamedTuple):
    """What a fit may change. A gradient has the same form, with None for what is held."""

    object: Complex[Array, "slices *shape"]
    """Its amplitude is about 1."""
    probe: Complex[Array, "modes *window"]
    effects: tuple[Effect, ...] = ()
    """In the order in which they act."""

    @property
    def waves(self) -> Waves:
        return Waves(self.object, self.probe)


class Geometry(eqx.Module):
    """What a stage of a fit holds fixed."""

    corners: Int[Array, "frames axes"]
    shifts: Float[Array, "frames axes"] | None
    """From each corner to the position, before any effect moves it."""
    used: Float[Array, " frames"]
    """0 for a lost exposure, and otherwise 1."""
    propagator: Propagator
    periodic: bool = eqx.field(static=True)
    detector: tuple[int, ...] = eqx.field(static=True)
    fixed_probe: bool = eqx.field(static=True)
    has_margin: bool = eqx.field(static=True, default=False)
    """Whether the object has been widened, for the frames to move in."""


def geometry_of(scan: Scan, detector: tuple[int, ...], dtype: Any, fixed_probe: bool) -> Geometry:
    """With every frame in use, where the scan says that it is."""
    corners, shifts = split_positions(scan, dtype)
    return Geometry(
        corners, shifts, jnp.ones(len(corners), dtype), scan.propagator, scan.periodic, detector, fixed_probe
    )


def fitted(estimate: Estimate, geometry: Geometry) -> Estimate:
    """The estimate with None for what is held."""
    probe: Any = None if geometry.fixed_probe else estimate.probe
    return Estimate(estimate.object, probe, tuple(map(fitted_fields, estimate.effects)))


@jax.jit
def _wrapped(estimate: Estimate) -> Estimate:
    return estimate._replace(object=extend(estimate.object, estimate.probe.shape[1:], True))


@jax.jit
def _folded(gradient: Estimate, estimate: Estimate) -> Estimate:
    fold = jax.linear_transpose(lambda x: extend(x, estimate.probe.shape[1:], True), estimate.object)
    return gradient._replace(object=fold(gradient.object)[0])


def extended(estimate: Estimate, geometry: Geometry) -> Estimate:
    """The estimate with an object from which every patch is a plain slice."""
    return _wrapped(estimate) if geometry.periodic else estimate


def seen_by(estimate: Estimate, geometry: Geometry, index: Int[Array, " batch"]) -> Estimate:
    """What some frames depend on, of an `extended` estimate: their patches, their rows, and what all share."""
    patches = cut_patches(estimate.object, geometry.corners[index], estimate.probe.shape[1:])
    return Estimate(patches, estimate.probe, tuple(rows_of(effect, index) for effect in estimate.effects))


def predict(local: Estimate, geometry: Geometry, index: Int[Array, " batch"]) -> Float[Array, "batch *detector"]:
    """The expected counts of some frames, from what is `seen_by` them."""
    shifts = None if geometry.shifts is None else geometry.shifts[index]
    grid = tuple(map(max, geometry.detector, local.probe.shape[1:]))  # If the window is wider, an effect sums pixels.
    return expose(local.object, local.probe, shifts, geometry.propagator, grid, local.effects)


def in_use(batch: Batch, geometry: Geometry) -> Batch:
    """Without weight on the frames that have been left out."""
    used = (geometry.used[batch.index] > 0).reshape(-1, *[1] * (batch.weight.ndim - 1))
    return batch._replace(counts=jnp.where(used, batch.counts, 0), weight=jnp.where(used, batch.weight, 0))


def misfit_and_gradient(
    estimate: Estimate, geometry: Geometry, likelihood: Likelihood, frames: Frames, first: Any = 0, count: Any = None
) -> tuple[Float[Array, ""], Estimate]:
    """Over some parts of the frames, or all. Complex gradients follow JAX's convention."""
    value, gradient = frames.sum(_GRADIENT, (extended(estimate, geometry), geometry, likelihood), first, count)
    return value, _folded(gradient, estimate) if geometry.periodic else gradient


def _zero(context: tuple[Estimate, Geometry, Likelihood]) -> tuple[Array, Estimate]:
    estimate, geometry, _ = context
    return jnp.zeros((), geometry.used.dtype), jax.tree.map(jnp.zeros_like, fitted(estimate, geometry))


def _add(context: tuple[Estimate, Geometry, Likelihood], total: Any, batch: Batch) -> tuple[Array, Estimate]:
    estimate, geometry, likelihood = context
    local, index = seen_by(estimate, geometry, batch.index), batch.index
    model, pull_back = jax.vjp(lambda free: predict(eqx.combine(free, local), geometry, index), fitted(local, geometry))
    value, slope = likelihood.value_and_slope(model, in_use(batch, geometry))
    (part,), (total_value, gradient) = pull_back(slope), total

    def add_rows(whole: Effect, rows: Effect) -> Effect:
        return map_fields(lambda name, a, b: a.at[index].add(b) if name in whole.per_frame else a + b, whole, rows)

    return total_value + value, Estimate(
        add_patches(gradient.object, geometry.corners[index], part.object),
        jax.tree.map(jnp.add, gradient.probe, part.probe),
        tuple(map(add_rows, gradient.effects, part.effects)),
    )


_GRADIENT = Sum(_zero, _add)
