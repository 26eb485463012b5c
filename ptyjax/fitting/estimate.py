"""Everything that is fitted, the frames that it predicts, and the gradient of their misfit."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..model.detector import Detector
from ..model.forward import add_patches, cut_patches, expose, extend
from ..model.propagation import Propagator
from ..model.scan import Scan, split_positions
from .frames import Batch, Frames
from .likelihood import Likelihood


class Unknowns(NamedTuple):
    """What a fit may change. A gradient has the same form."""

    object: Complex[Array, "*shape"]
    probe: Complex[Array, "modes *window"]
    shifts: Float[Array, "frames axes"] | None
    frame_scale: Float[Array, " frames"]
    background: Float[Array, "*detector"]


class Geometry(eqx.Module):
    """What a fit holds fixed."""

    corners: Int[Array, "frames axes"]
    used: Float[Array, " frames"]
    """1 for the frames that are being fitted, and 0 for the others."""
    propagator: Propagator
    periodic: bool = eqx.field(static=True)
    holds: tuple[str, ...] = eqx.field(static=True, default=())
    """The unknowns that never change, so that a pass can leave their gradients at zero."""


def bare_estimate(
    x: Complex[Array, "*shape"], probe: Complex[Array, "modes *window"], scan: Scan, detector: tuple[int, ...]
) -> tuple[Unknowns, Geometry]:
    """An object and a probe at the scan's positions, with a steady beam and no background."""
    dtype = probe.real.dtype
    corners, shifts = split_positions(scan, dtype)
    unknowns = Unknowns(x.astype(probe.dtype), probe, shifts, jnp.ones(len(corners), dtype), jnp.zeros(detector, dtype))
    return unknowns, Geometry(corners, unknowns.frame_scale, scan.propagator, scan.periodic)


def extended(unknowns: Unknowns, geometry: Geometry) -> Unknowns:
    """The unknowns with an object from which every patch is a plain slice."""
    return unknowns._replace(object=extend(unknowns.object, unknowns.probe.shape[1:], geometry.periodic))


def local_unknowns(unknowns: Unknowns, geometry: Geometry, index: Int[Array, " batch"]) -> Unknowns:
    """What some frames depend on, given `extended` unknowns: their patches, shifts and scales, and what all share."""
    return unknowns._replace(
        object=cut_patches(unknowns.object, geometry.corners[index], unknowns.probe.shape[1:]),
        shifts=None if unknowns.shifts is None else unknowns.shifts[index],
        frame_scale=unknowns.frame_scale[index],
    )


def predict(local: Unknowns, geometry: Geometry) -> Float[Array, "batch *detector"]:
    """The expected counts of the frames that `local_unknowns` picked."""
    frames = expose(local.object, local.probe, local.shifts, geometry.propagator, local.background.shape)
    return Detector(local.frame_scale, local.background)(frames)


def misfit_and_gradient(
    unknowns: Unknowns, geometry: Geometry, likelihood: Likelihood, frames: Frames, zero: tuple[Array, Unknowns]
) -> tuple[Float[Array, ""], Unknowns]:
    """One pass over the frames, for `extended` unknowns. Complex gradients follow JAX's convention."""
    return frames.sum(_add_gradient, (unknowns, geometry, likelihood), zero)


def _add_gradient(context: Any, total: tuple[Array, Unknowns], batch: Batch) -> tuple[Array, Unknowns]:
    unknowns, geometry, likelihood = context
    model, pull_back = jax.vjp(lambda local: predict(local, geometry), local_unknowns(unknowns, geometry, batch.index))
    value, slope = likelihood.value_and_slope(model, batch)
    (part,), (total_value, gradient) = pull_back(slope), total
    added = Unknowns(
        add_patches(gradient.object, geometry.corners[batch.index], part.object),
        gradient.probe + part.probe,
        None if gradient.shifts is None else gradient.shifts.at[batch.index].add(part.shifts),
        gradient.frame_scale.at[batch.index].add(part.frame_scale),
        gradient.background + part.background,
    )
    return total_value + value, added._replace(**{name: getattr(gradient, name) for name in geometry.holds})


def zero_gradient(unknowns: Unknowns) -> tuple[Float[Array, ""], Unknowns]:
    """The start of `misfit_and_gradient`'s sum."""
    return jnp.zeros((), unknowns.background.dtype), jax.tree.map(jnp.zeros_like, unknowns)
