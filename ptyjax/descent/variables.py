"""The optimisers' variables: a change of the estimate, along which the misfit curves about equally.

Each fitted array has variables of its own. That alone leaves smooth changes slow, since they only tilt the beam a
little. So smooth fields on the object, on the probe and on the probe's spectrum can be variables too.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..numerics.elementary import fast_length, filtered_by, rotation
from ..numerics.pairs import Pair, as_pairs, from_pairs
from .fit import Estimate, Fit, has, permitted, unknowns, with_unknowns

# The object's fields have this many points along the window's side, so they cost little beside the frames.
_WINDOW_POINTS, _COARSEST = 32, 8
# Above this many pixels, the fields of an object are coarse enough to take no memory to speak of.
_LARGE_OBJECT = 2**22


class Variables(NamedTuple):
    """A change, in real arrays. Fields are given by their half spectra."""

    own: Estimate
    object_fields: Pair | None
    """Of the object's log amplitude, of the finer part of its phase, and of the coarser part."""
    probe_fields: Pair | None
    """Of the probe's phase, and of its spectrum's phase."""


class Scales(NamedTuple):
    """The preconditioner: how far a unit step of each variable goes."""

    each: Variables
    envelope: Float[Array, "*grid"] | None
    """A factor on the first two of the object's fields, which lets them go further where the light is dim."""
    pixel: Float[Array, ""]
    """The scale of a typical lit pixel of the object."""


def field_grid(fit: Fit) -> tuple[int, tuple[int, ...]]:
    """How many pixels lie between the points of the object's fields, and the shape of their grid."""
    shape = fit.estimate.object.shape[1:]
    spacing = min(max(min(fit.estimate.probe.shape[1:]) // _WINDOW_POINTS, 1), _COARSEST)
    spacing = _COARSEST if math.prod(shape) > _LARGE_OBJECT else spacing
    if fit.geometry.periodic or fit.geometry.reciprocal:
        spacing = math.gcd(_COARSEST if fit.geometry.reciprocal else spacing, *shape)
        return spacing, tuple(n // spacing for n in shape)
    # A margin keeps the fields from joining opposite borders.
    return spacing, tuple(fast_length(math.ceil((n + n // 8) / spacing) + 1) for n in shape)


def ones(fit: Fit, fields: bool) -> Variables:
    """A 1 for every variable."""

    def spectra(count: int, shape: tuple[int, ...]) -> Pair:
        return Pair(*jnp.ones((2, count, *shape[:-1], shape[-1] // 2 + 1), fit.prior_weight.dtype))

    on_probe = spectra(2, fit.estimate.probe.shape[1:]) if fields and not fit.geometry.fixed_probe else None
    return Variables(
        jax.tree.map(jnp.ones_like, unknowns(fit)), spectra(3, field_grid(fit)[1]) if fields else None, on_probe
    )


def _interpolated(values: Float[Array, "fields *grid"], spacing: int) -> Float[Array, "fields *fine"]:
    """Linear, and written as a stack of weighted sums, whose adjoint XLA makes fast."""
    for axis in range(values.ndim - 1, 0, -1) if spacing > 1 else ():
        rise = jnp.roll(values, -1, axis) - values
        between = jnp.stack([values + rise * (n / spacing) for n in range(spacing)], axis + 1)
        values = between.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
    return values


def _changes(fit: Fit, scales: Scales, step: Variables) -> tuple[Estimate, Any, Any]:
    """What a step stands for, with its fields on the pixels."""
    own, on_object, on_probe = jax.tree.map(jnp.multiply, scales.each, step)
    (x, probe, _), (spacing, grid) = fit.estimate, field_grid(fit)
    if on_object is not None:
        growth, fine, coarse = jnp.fft.irfftn(from_pairs(on_object), grid, range(1, x.ndim), "ortho")
        fields = _interpolated(jnp.stack([scales.envelope * growth, scales.envelope * fine + coarse]), spacing)
        on_object = fields[:, *map(slice, x.shape[1:])]
    if on_probe is not None:
        on_probe = jnp.fft.irfftn(from_pairs(on_probe), probe.shape[1:], range(1, x.ndim), "ortho")
    return own, on_object, on_probe


def _times(
    fit: Fit, x: Complex[Array, "slices *shape"], factor: Complex[Array, "*shape"]
) -> Complex[Array, "slices *shape"]:
    """The object of a specimen that has gained a factor."""
    return filtered_by(x, factor) if fit.geometry.reciprocal else x * factor


def moved(fit: Fit, scales: Scales, step: Variables) -> Estimate:
    """The unknowns after a step. A field turns the phase however far it goes, and can form no vortex."""
    own, on_object, on_probe = _changes(fit, scales, step)
    values = jax.tree.map(jnp.add, unknowns(fit), own)
    x, probe, _ = with_unknowns(fit, values).estimate
    if on_probe is not None:
        probe = probe * rotation(on_probe[0])
        values = values._replace(probe=as_pairs(probe + filtered_by(probe, rotation(on_probe[1]) - 1)))
    if on_object is not None:
        x = _times(fit, x, (on_object[0] + jnp.sqrt(1 + on_object[0] ** 2)) * rotation(on_object[1]))
    return values._replace(object=as_pairs(permitted(x, fit)))


def tangent(fit: Fit, scales: Scales, step: Variables) -> Estimate:
    """The first-order change of the unknowns."""
    (own, on_object, on_probe), (x, probe, _) = _changes(fit, scales, step), fit.estimate
    if on_object is not None:
        own = own._replace(
            object=jax.tree.map(jnp.add, own.object, as_pairs(_times(fit, x, jax.lax.complex(*on_object))))
        )
    if on_probe is not None:
        turned = 1j * (probe * on_probe[0] + filtered_by(probe, on_probe[1]))
        own = own._replace(probe=jax.tree.map(jnp.add, own.probe, as_pairs(turned)))
    return own


def pulled(fit: Fit, scales: Scales, gradient: Estimate) -> Variables:
    """From a gradient in the unknowns to that in the variables."""
    like = ones(fit, scales.each.object_fields is not None)
    return jax.linear_transpose(lambda step: tangent(fit, scales, step), like)(gradient)[0]


def feasible(fit: Fit, scales: Scales, gradient: Estimate) -> Estimate:
    """The gradient without what a constraint would undo, which is no way down."""
    if not has(fit, "on_object"):
        return gradient
    x = fit.estimate.object
    stepped = permitted(x - scales.pixel**2 * from_pairs(gradient.object), fit)
    return gradient._replace(object=as_pairs((x - stepped) / scales.pixel**2))
