"""The optimisers' variables: a change of the estimate, as one real vector along which the misfit curves about equally.

Each fitted array has variables of its own. That alone leaves smooth changes slow, since they only tilt the beam a
little, so smooth fields on the object, the probe and the probe's spectrum are variables too.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect
from ..numerics.elementary import fast_length, filtered_by, rotation
from .estimate import Estimate, Geometry, fitted

# The object's fields have a point for this many pixels of the window's side, so they cost little beside a batch.
_WINDOW_POINTS, _COARSEST = 32, 8
# Above this many pixels, the fields of an object are coarse enough to take no memory to speak of.
_LARGE_OBJECT = 2**22


class Variables(NamedTuple):
    """A change, or the scale of each variable. Fields are given by their half spectra."""

    own: Estimate
    object_fields: Array
    """Of the object's log amplitude, of the finer part of its phase, and of the coarser part."""
    probe_fields: Array | None
    """Of the probe's phase, and of its spectrum's phase."""


class Scales(NamedTuple):
    """How far a unit step goes."""

    each: Variables
    envelope: Float[Array, "*grid"]
    """A factor on the first two of the object's fields, which lets them go further where the light is dim."""


def field_grid(estimate: Estimate, geometry: Geometry) -> tuple[int, tuple[int, ...]]:
    """How many pixels lie between the points of the object's fields, and the shape of their grid."""
    shape = estimate.object.shape[1:]
    spacing = min(max(min(estimate.probe.shape[1:]) // _WINDOW_POINTS, 1), _COARSEST)
    spacing = _COARSEST if math.prod(shape) > _LARGE_OBJECT else spacing
    if geometry.periodic:
        spacing = math.gcd(spacing, *shape)
        return spacing, tuple(n // spacing for n in shape)
    # A margin keeps the fields from joining opposite borders.
    return spacing, tuple(fast_length(math.ceil((n + n // 8) / spacing) + 1) for n in shape)


def half_spectrum(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a real array's FFT."""
    return (*shape[:-1], shape[-1] // 2 + 1)


def template(estimate: Estimate, geometry: Geometry) -> Variables:
    """The shapes and types of a change."""
    grid, dtype = field_grid(estimate, geometry)[1], estimate.probe.dtype
    shapes = (3, *half_spectrum(grid)), (2, *half_spectrum(estimate.probe.shape[1:]))
    fields: Any = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    own = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), fitted(estimate, geometry))
    return Variables(own, fields[0], None if geometry.fixed_probe else fields[1])


def _lengths(like: Variables) -> list[int]:
    return [leaf.size * (2 if leaf.dtype.kind == "c" else 1) for leaf in jax.tree.leaves(like)]


def size_of(estimate: Estimate, geometry: Geometry) -> int:
    """The length of the vector."""
    return sum(_lengths(template(estimate, geometry)))


def unflatten(vector: Float[Array, " n"], like: Variables) -> Variables:
    """A complex array takes its real parts, and then its imaginary ones."""
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(vector, np.cumsum(_lengths(like)[:-1]))
    arrays = [
        jax.lax.complex(*jnp.unstack(part.reshape(2, *leaf.shape)))
        if leaf.dtype.kind == "c"
        else part.reshape(leaf.shape)
        for part, leaf in zip(parts, leaves, strict=True)
    ]
    return jax.tree.unflatten(structure, arrays)


def _interpolated(values: Float[Array, "fields *grid"], spacing: int) -> Float[Array, "fields *fine"]:
    """Linear, and written as a stack of weighted sums, whose adjoint XLA makes fast."""
    for axis in range(values.ndim - 1, 0, -1) if spacing > 1 else ():
        rise = jnp.roll(values, -1, axis) - values
        between = jnp.stack([values + rise * (n / spacing) for n in range(spacing)], axis + 1)
        values = between.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
    return values


def _changes(estimate: Estimate, geometry: Geometry, scales: Scales, vector: Float[Array, " n"]) -> Variables:
    """The change that a vector stands for, with its fields on the pixels."""
    change = jax.tree.map(jnp.multiply, scales.each, unflatten(vector, template(estimate, geometry)))
    (spacing, grid), axes = field_grid(estimate, geometry), range(1, estimate.probe.ndim)
    growth, fine, coarse = jnp.fft.irfftn(change.object_fields, grid, axes, "ortho")
    fields = _interpolated(jnp.stack([scales.envelope * growth, scales.envelope * fine + coarse]), spacing)
    change = change._replace(object_fields=fields[:, *map(slice, estimate.object.shape[1:])])
    if change.probe_fields is None:
        return change
    return change._replace(probe_fields=jnp.fft.irfftn(change.probe_fields, estimate.probe.shape[1:], axes, "ortho"))


def allowed(x: Complex[Array, "slices *shape"], estimate: Estimate) -> Complex[Array, "slices *shape"]:
    """The nearest object that the estimate's effects permit."""
    for effect in estimate.effects:
        x = effect._allowed(x)
    return x


def is_constrained(estimate: Estimate) -> bool:
    """Whether some effect limits the object."""
    return any(type(effect)._allowed is not Effect._allowed for effect in estimate.effects)


@jax.jit
def moved(estimate: Estimate, geometry: Geometry, scales: Scales, vector: Float[Array, " n"]) -> Estimate:
    """The estimate after a step. A field turns the phase however far it goes, and can form no vortex."""
    own, (growth, turn), probe_fields = _changes(estimate, geometry, scales, vector)
    x, probe, effects = eqx.apply_updates(estimate, own)
    if probe_fields is not None:
        probe = probe * rotation(probe_fields[0])
        probe = probe + filtered_by(probe, rotation(probe_fields[1]) - 1)
    return Estimate(allowed(x * (growth + jnp.sqrt(1 + growth**2)) * rotation(turn), estimate), probe, effects)


def tangent(estimate: Estimate, geometry: Geometry, scales: Scales, vector: Float[Array, " n"]) -> Estimate:
    """The first-order change of what is fitted."""
    own, (growth, turn), probe_fields = _changes(estimate, geometry, scales, vector)
    own = own._replace(object=own.object + estimate.object * jax.lax.complex(growth, turn))
    if probe_fields is None:
        return own
    turned = estimate.probe * probe_fields[0] + filtered_by(estimate.probe, probe_fields[1])
    return own._replace(probe=own.probe + 1j * turned)


def penalty(free: Estimate, estimate: Estimate) -> Float[Array, ""] | None:
    """Of all effects, as a function of what is fitted. None if they have none."""
    whole = eqx.combine(free, estimate)
    terms = [term for effect in whole.effects if (term := effect._penalty(whole.waves)) is not None]
    return jax.tree.reduce(jnp.add, terms) if terms else None


def with_priors(
    estimate: Estimate, geometry: Geometry, value: Float[Array, ""], gradient: Estimate, weight: Float[Array, ""]
) -> tuple[Float[Array, ""], Estimate]:
    """A misfit and its gradient, plus those of the penalties times a weight."""
    free = fitted(estimate, geometry)
    if jax.eval_shape(penalty, free, estimate) is None:
        return value, gradient
    extra, slope = jax.value_and_grad(lambda free: weight * penalty(free, estimate))(free)  # type: ignore[operator]
    return value + extra, jax.tree.map(jnp.add, gradient, slope)


@jax.jit
def pulled(
    estimate: Estimate, geometry: Geometry, scales: Scales, total: tuple[Array, Estimate], priors: Float[Array, " 2"]
) -> tuple[Float[Array, ""], Float[Array, " n"]]:
    """From a misfit and its gradient to the objective and its gradient in the variables.

    `priors` holds the weight of the penalties, and the length of a step on which constraints are felt.
    """
    value, gradient = with_priors(estimate, geometry, *total, priors[0])
    if is_constrained(estimate):  # What a constraint would undo is no way down.
        stepped = estimate.object - priors[1] * jnp.conj(gradient.object)
        undone = jnp.conj(allowed(stepped, estimate) - stepped) / jnp.where(priors[1] > 0, priors[1], jnp.inf)
        gradient = gradient._replace(object=gradient.object - undone)
    like = jax.ShapeDtypeStruct((size_of(estimate, geometry),), value.dtype)
    return value, jax.linear_transpose(lambda vector: tangent(estimate, geometry, scales, vector), like)(gradient)[0]
