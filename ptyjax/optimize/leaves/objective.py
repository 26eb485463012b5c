"""The objective whose unknowns are a model's own arrays."""

import math
from typing import NamedTuple, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...data.block import Block
from ...data.frames import OneScan, Passes
from ...errors import InputError
from ...model.backends import Backend, Wanted
from ...model.coverage import beams_of, dose_map, lit_region
from ...model.effect import Effect, Illumination, Waves, fitted_fields, has_users_code, is_hooked, overrides, rows_of
from ...model.exposure import Exposure
from ...model.gradient import Total, batch_total, on_xla
from ...model.likelihood import Batch
from ...model.model import Model, exposures, predicted
from ...numerics.arrays import Values, in_precision, is_concrete, namespace
from ...numerics.elementary import divide
from ...numerics.pairs import Pair, as_pairs, from_pairs
from ...numerics.tracing import TracedFunction, shapes_of
from ..objective import Objective, Preconditioner, Rates, Sums


class Unknowns(NamedTuple):
    """In real arrays, with None for what is frozen."""

    object: Pair
    probe: Pair | None
    effects: tuple[Effect, ...]


class ModelObjective(Objective):
    """Its choices are values, so that one program serves every candidate and stage.

    The model is placed, its object has an axis of slices and an amplitude of about 1, and its probe has an axis of
    modes.
    """

    model: Model
    brightness: Float[Values, " frames"]
    """Each frame's mean count, as far as that is known."""
    is_fitted: Bool[Values, " effects"]
    """An effect that is not idles: it changes no frame, and keeps a slot in the programs."""
    fixed_probe: bool = eqx.field(static=True)
    reciprocal: bool = eqx.field(static=True, default=False)
    """Whether the object is the specimen's spectrum, as in Fourier ptychography. It then has no smooth fields."""
    scanned: tuple[tuple[int, int], ...] | None = eqx.field(static=True, default=None)
    """Where the object without its margin begins and ends on each axis, if users' code is to see it."""

    def unknowns(self) -> Unknowns:
        model = self.model
        probe = None if self.fixed_probe else as_pairs(model.probe)
        return Unknowns(as_pairs(model.object), probe, as_pairs(tuple(map(fitted_fields, model.effects))))

    def with_unknowns(self, values: Unknowns) -> Self:
        x, probe, effects = eqx.combine(tuple(from_pairs(values)), (None, self.model.probe, self.model.effects))
        return self.with_model(object=x, probe=probe, effects=effects)

    def with_model(self, **changes: object) -> Self:
        """With other values in some of the model's fields."""
        return self.replace(model=self.model.replace(**changes))

    def total(self, batch: Batch, block: Block) -> Total:
        free = jax.tree.map(lambda _: None, self.model).replace(**self.unknowns()._asdict())
        rows = jnp.where(jnp.asarray(self.active)[batch.numbers], batch.rows, -1)
        total = batch_total(free, self.model, batch._replace(rows=rows), self.likelihood, self._wanted(), block.most)
        return Total(total.sums, Unknowns(total.gradient.object, total.gradient.probe, total.gradient.effects))

    def penalty(self) -> Float[Array, ""] | None:
        x, probe = self.model.waves
        terms = [effect.on_prior(Waves(x[self._seen_by(effect)], probe)) for effect in self.model.effects]
        return jax.tree.reduce(jnp.add, terms) if jax.tree.leaves(terms) else None

    def permitted(self, x: Complex[Array, "slices *shape"]) -> Complex[Array, "slices *shape"]:
        """The nearest object that the effects allow."""
        for effect in self.model.effects:
            if overrides(effect, "on_object"):
                x = x.at[self._seen_by(effect)].set(effect.on_object(x[self._seen_by(effect)]))
        return x

    def preconditioned(self, frames: Passes, rates: Rates) -> tuple[Self, Preconditioner]:
        from .scales import precondition  # It is written in terms of this class.

        assert isinstance(frames, OneScan)
        settled, dose, _, _ = frames.call(settle, self, optimised=False)
        objective = cast(Self, settled)
        rates = in_precision(jax.tree.map(lambda rate: 1.0 * rate, rates), self.model.real_type)
        has_long_loops = not self.is_all_kernel or len(self.model.object) > 1
        return objective, frames.call(precondition, objective, dose, rates, frames.sample, optimised=has_long_loops)

    def on_xla(self) -> Self:
        return self.replace(model=on_xla(self.model))

    @property
    def pixels(self) -> int:
        return math.prod(self.model.detector)

    @property
    def is_all_kernel(self) -> bool:
        is_plain = not any(map(is_hooked, self.model.effects)) and self.likelihood.reach is None
        return is_plain and self.model.backend is Backend.KERNEL and self.model.window == self.model.detector

    def after_pass(self, sums: Sums) -> Self:
        """A frame that has added nothing to the sums holds no measurement."""
        active = (sums[:, 0] > 0) | (sums[:, 2] > 0)
        brightness = namespace(sums).where(active, sums[:, 2] / self.pixels + 1e-9, self.brightness)
        return self.replace(active=active, brightness=brightness.astype(self.model.real_type))

    def has(self, member: str) -> bool:
        """Whether some effect has a method of this name."""
        return any(overrides(effect, member) for effect in self.model.effects)

    def _seen_by(self, effect: Effect) -> tuple[slice, ...]:
        if self.scanned is None or not has_users_code(effect):
            return (slice(None),)
        return (slice(None), *(slice(*ends) for ends in self.scanned))

    def _wanted(self) -> Wanted:
        """The probe's gradient and the shots' are needed if an effect that is being fitted changes them."""
        before = exposures(self.model, slice(1))
        changed = [_changed_by(*pair) for pair in zip(self.model.effects, before, strict=False)]
        probe, shots = jnp.any(np.array(changed, bool).reshape(-1, 2) & jnp.asarray(self.is_fitted)[:, None], axis=0)
        return Wanted(probe | (not self.fixed_probe), shots)


def _changed_by(effect: Effect, exposure: Exposure) -> tuple[bool, bool]:
    """Whether the effect's fitted fields reach the probe, and whether they reach the shifts, foci or tilts."""
    if not overrides(effect, "on_exposure"):
        return overrides(effect, "on_split"), False

    def applied(fields: Effect) -> Exposure:
        return rows_of(eqx.combine(fields, effect), slice(1)).on_exposure(exposure)

    changes = TracedFunction(applied, fitted_fields(effect)).depends_on_arguments()
    return changes.probe, bool(changes.shift or changes.focus or changes.tilt)


class Settled(NamedTuple):
    """A fit in its standard form, and where its beam falls."""

    objective: ModelObjective
    dose: Float[Array, "*shape"]
    even_dose: Float[Array, "*shape"]
    """As if the beam were as bright in every frame."""
    positions: Float[Array, "frames axes"]
    """Of each frame's first beam, with all effects."""


def settle(objective: ModelObjective) -> Settled:
    """Cut each patch at the floor of its position, and call each effect's `on_settle`.

    This one program serves the start of every round, and every look at the fit.
    """
    model = _recut(objective.model)
    active = jnp.asarray(objective.active)
    dose = dose_map(model, active[:, None] * beams_of(model)[1])
    illumination = Illumination(
        active.astype(dose.dtype), divide(dose, 2 * objective.prior_weight), jnp.asarray(lit_region(dose))
    )
    waves = model.waves
    effects = []
    for effect in model.effects:
        effect, waves = effect.on_settle(waves, illumination)
        effects.append(effect)
    probe = model.probe if objective.fixed_probe else waves.probe
    model = model.replace(object=waves.object, probe=probe, effects=tuple(effects))
    shifts = beams_of(model)[0]
    positions = (jnp.zeros((), dose.dtype) if shifts is None else shifts) + model.corners
    return Settled(objective.replace(model=model), dose, dose_map(model, active[:, None]), positions[:, 0])


def _recut(model: Model) -> Model:
    """A patch that would leave the object stays at its edge, and so does its position."""
    shifts = beams_of(model)[0]
    if shifts is None or model.positions is None:
        return model
    wanted = model.corners + shifts
    if model.periodic:
        corners = jnp.floor(wanted).astype(np.int32) % np.array(model.shape, np.int32)
        allowed = corners + wanted % 1
    else:
        allowed = jnp.clip(wanted, 0, np.subtract(model.shape, model.window, dtype=model.real_type) + 0.999)
        corners = jnp.floor(allowed).astype(np.int32)
    return model.replace(corners=corners, positions=model.positions + (allowed - wanted))


def users_fingerprint(objective: ModelObjective, may_be_traced: bool) -> str:
    """What the users' effects and priors now compute. See `TracedFunction`."""

    def everything(own: ModelObjective) -> object:
        frames = predicted(own.model, slice(1))
        return frames, own.penalty(), own.permitted(jnp.asarray(own.model.object)), settle(own).objective.unknowns()

    traced = TracedFunction(everything, shapes_of(objective.on_xla()))
    if not (may_be_traced or is_concrete(traced.constants)):
        raise InputError("a prior or an effect closes over a traced value: make that a field of an Equinox module")
    return traced.fingerprint()
