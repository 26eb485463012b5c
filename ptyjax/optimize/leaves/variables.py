"""The variables of a model's own arrays: one for each value, and smooth fields on the object and on the probe."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...model.effect import Effect, map_fields
from ...numerics.elementary import divide, fast_length, filtered_by, rotation
from ...numerics.pairs import Pair, as_pairs, from_pairs
from ..objective import Preconditioner, Rates
from .objective import ModelObjective, Unknowns

# The object's fields have this many points along the window's side, so they cost little beside the frames.
_WINDOW_POINTS = 32
# They have a point in at least every so many pixels, and just that many if the object has more pixels than this.
_COARSEST = 8
_LARGE_OBJECT = 2**22
# A frame's own step is halved where it promises to remove this share of the frame's misfit.
_BOLDEST = 0.25


class Variables(NamedTuple):
    """A step, in real arrays. Fields are given by their half spectra."""

    own: Unknowns
    object_fields: Pair | None
    """Of the object's log amplitude, of the finer part of its phase, and of the coarser part."""
    probe_fields: Pair | None
    """Of the probe's phase, and of its spectrum's phase."""


class Measurements(NamedTuple):
    """What the scales of the smooth fields are made from."""

    dose: Float[Array, "*shape"]
    rates: Rates
    gradients: Unknowns
    """A stack of them, whose squares sum to the curvature."""


class Scales(Preconditioner):
    """How far a unit step of each variable goes."""

    each: Variables
    envelope: Float[Array, "*grid"] | None = None
    """A factor on the first two of the object's fields, which lets them go further where the dose is low."""
    measurements: Measurements | None = None

    def for_minibatches(self) -> Self:
        return dataclasses.replace(self, measurements=None)

    def for_full_batch(self, objective: ModelObjective) -> "Scales":  # type: ignore[override]
        from .fields import with_fields  # It is written in terms of this class.

        return self.for_minibatches() if objective.reciprocal else with_fields(objective, self)

    def zeros(self, objective: ModelObjective) -> Variables:  # type: ignore[override]
        return jax.tree.map(jnp.zeros_like, ones(objective, with_fields=self.each.object_fields is not None))

    def tangent(self, objective: ModelObjective, step: Variables) -> Unknowns:  # type: ignore[override]
        own, on_object, on_probe = self._changes(objective, step)
        x, probe = objective.model.waves
        if on_object is not None:
            gained = x * jax.lax.complex(*on_object)
            own = own._replace(object=jax.tree.map(jnp.add, own.object, as_pairs(gained)))
        if on_probe is not None:
            gained = 1j * (probe * on_probe[0] + filtered_by(probe, on_probe[1]))
            own = own._replace(probe=jax.tree.map(jnp.add, own.probe, as_pairs(gained)))
        return own

    def moved(self, objective: ModelObjective, step: Variables) -> Unknowns:  # type: ignore[override]
        """A field turns the phase however far it goes, and so can form no vortex."""
        own, on_object, on_probe = self._changes(objective, step)
        values = jax.tree.map(jnp.add, objective.unknowns(), own)
        x = from_pairs(values.object)
        if on_probe is not None:
            probe = from_pairs(values.probe) * rotation(on_probe[0])
            values = values._replace(probe=as_pairs(probe + filtered_by(probe, rotation(on_probe[1]) - 1)))
        if on_object is not None:
            growth, turn = on_object
            x = x * ((growth + jnp.sqrt(1 + growth**2)) * rotation(turn))
        return values._replace(object=as_pairs(objective.permitted(x)))

    def pulled(self, objective: ModelObjective, gradient: Unknowns) -> Variables:  # type: ignore[override]
        """It leaves out what a constraint would undo, which is no way down."""
        if objective.has("on_object"):
            x = objective.model.object
            stepped = objective.permitted(x - self.unit**2 * from_pairs(gradient.object))
            gradient = gradient._replace(object=as_pairs((x - stepped) / self.unit**2))
        return super().pulled(objective, gradient)

    def with_own_steps(self, step: Variables, gradient: Variables, misfits: Float[Array, " frames"]) -> Variables:
        """A frame's own unknowns have a gradient once a pass, and take their step at once, without momentum.

        Their scales take all frames as alike. A gradient that is steep for the frame's misfit shows one that is not.
        """

        def for_effect(gradients: Effect, usual_steps: Effect) -> Effect:
            def for_field(name: str, own: Array, usual: Array) -> Array:
                if name not in gradients.per_frame:
                    return usual
                misfit = jnp.expand_dims(misfits, tuple(range(1, own.ndim)))
                return -own * divide(misfit, misfit + own**2 / _BOLDEST)

            return map_fields(for_field, gradients, usual_steps)

        return step._replace(
            own=step.own._replace(effects=tuple(map(for_effect, gradient.own.effects, step.own.effects)))
        )

    def _changes(self, objective: ModelObjective, step: Variables) -> tuple[Unknowns, Array | None, Array | None]:
        """What a step stands for: changes of the unknowns, and the fields on the object's pixels and on the probe's."""
        own, object_spectra, probe_spectra = jax.tree.map(jnp.multiply, self.each, step)
        model = objective.model
        axes = range(1, model.axes + 1)
        on_object = on_probe = None
        if object_spectra is not None and self.envelope is not None:
            spacing, grid = field_grid(objective)
            growth, fine, coarse = jnp.fft.irfftn(from_pairs(object_spectra), grid, axes, "ortho")
            fields = jnp.stack([self.envelope * growth, self.envelope * fine + coarse])
            on_object = _interpolated(fields, spacing)[:, *map(slice, model.shape)]
        if probe_spectra is not None:
            on_probe = jnp.fft.irfftn(from_pairs(probe_spectra), model.window, axes, "ortho")
        return own, on_object, on_probe


def field_grid(objective: ModelObjective) -> tuple[int, tuple[int, ...]]:
    """How many pixels lie between the points of the object's fields, and the shape of their grid."""
    shape = objective.model.shape
    spacing = min(max(min(objective.model.window) // _WINDOW_POINTS, 1), _COARSEST)
    if math.prod(shape) > _LARGE_OBJECT:
        spacing = _COARSEST
    if objective.model.periodic:
        spacing = math.gcd(spacing, *shape)
        return spacing, tuple(side // spacing for side in shape)
    # A margin keeps the fields from joining opposite borders.
    return spacing, tuple(fast_length(math.ceil((side + side // 8) / spacing) + 1) for side in shape)


def ones(objective: ModelObjective, with_fields: bool) -> Variables:
    """A 1 for every variable."""

    def spectra(count: int, shape: tuple[int, ...]) -> Pair:
        return Pair(*jnp.ones((2, count, *shape[:-1], shape[-1] // 2 + 1), objective.model.real_type))

    own = jax.tree.map(jnp.ones_like, objective.unknowns())
    if not with_fields:
        return Variables(own, None, None)
    on_probe = None if objective.fixed_probe else spectra(2, objective.model.window)
    return Variables(own, spectra(3, field_grid(objective)[1]), on_probe)


def _interpolated(values: Float[Array, "fields *grid"], spacing: int) -> Float[Array, "fields *fine"]:
    """Linear, and written as a stack of weighted sums, whose adjoint XLA makes fast."""
    if spacing == 1:
        return values
    for axis in range(values.ndim - 1, 0, -1):
        rise = jnp.roll(values, -1, axis) - values
        between = jnp.stack([values + rise * (n / spacing) for n in range(spacing)], axis + 1)
        values = between.reshape(*values.shape[:axis], -1, *values.shape[axis + 1 :])
    return values
