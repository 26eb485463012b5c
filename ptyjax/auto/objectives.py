"""Making a fit's objective: from a start, from an earlier result, for a subset of the scan, or with other effects."""

import itertools

import jax
import numpy as np

from ..data.devices import from_first_process
from ..diagnostics.noise import first_likelihood
from ..instruments.instrument import Probe, Start
from ..instruments.plan import Plan, comes_first
from ..model.backends import Backend
from ..model.coverage import beams_of
from ..model.effect import Effect, Waves, map_fields, needs_frames, rows_of, with_images
from ..model.model import model_on, prepared, usable_backend, with_rows
from ..model.scan import beam_positions
from ..numerics.arrays import Values, is_concrete, namespace, without_gradients
from ..numerics.compiling import rounded_up
from ..numerics.elementary import abs2, norm
from ..optimize.leaves.objective import ModelObjective
from ..result.result import Result, resumption_of, saved_entries, slices_of
from ..solvers.fit_data import FitData

# With the kernel, dark modes and idle effects cost little, and let every trial share one program.
_ROOM_FOR_MODES = 4
# An object whose sides differ by less than this factor is made square, so that all orientations share one.
_NEARLY_SQUARE = 1.2
# However much a mask hides of a probe's far field, at least this share is taken to be seen.
_LEAST_SEEN = 0.02


def from_start(data: FitData, plan: Plan, start: Start) -> ModelObjective:
    """A clear object under the start's probe, with the effects that come first."""
    probe = scaled_to_counts(data, start.probe[: plan.modes], plan.free_probe)
    objective = _bare(data, plan, probe)
    if start.object is not None:
        x = start.object * (norm(start.probe) / norm(probe) / data.setting.unit**0.5)
        objective = data.cast(objective.with_model(object=data.setting.with_margins(x[None], objective.model.shape)))
    of_start = {type(effect): effect for effect in start.effects}
    first = [of_start.get(type(effect), effect) for effect in (*plan.stacks[:1], *plan.candidates.first)]
    return with_effects(data, objective, (*first, *plan.candidates.provisional))


def scaled_to_counts(data: FitData, probe: Probe, is_free: bool) -> Probe:
    """The probe that gives the mean frame's counts: in the good pixels, if it is to be refined."""
    mean = data.seen.mean
    probe = probe / namespace(probe).abs(probe).max()
    if not is_free or data.stated.mask is None:
        return probe * (mean.sum() ** 0.5 / norm(probe))
    xp = namespace(probe, mean)
    far_field = abs2(xp.fft.fftn(probe, mean.shape, tuple(range(1, probe.ndim)), "ortho"))
    seen = xp.maximum(xp.sum(far_field * (mean > 0)), _LEAST_SEEN * abs2(probe).sum())
    return probe * (mean.sum() / seen) ** 0.5


def _bare(data: FitData, plan: Plan, probe: Probe) -> ModelObjective:
    """A clear object, the user's effects, and idle ones in the slots of those that may come."""
    scan = data.setting.scan
    detector = data.seen.mean.shape
    backend = usable_backend(Backend.XLA if data.is_traced else Backend.KERNEL, detector, data.seen.mean.dtype)
    positions, shape = _placement(data, probe.shape[1:])
    if backend is Backend.KERNEL and plan.free_probe and plan.candidates.trials:
        probe = np.pad(probe, [(0, max(_ROOM_FOR_MODES - len(probe), 0))] + [(0, 0)] * len(shape))
    idle = _idle_effects(plan, backend, data.is_traced)
    effects = tuple(_for_rows(data, effect) for effect in (*idle, *plan.own))
    model = model_on(scan, np.ones((1, *shape), complex), probe, detector, effects=effects)
    may_move = (plan.free_probe and probe.shape[1:] == detector) or bool(plan.candidates.first or plan.own)
    model = model.replace(
        corners=(positions // 1).astype(np.int32),
        positions=positions if may_move or model.positions is not None else None,
        backend=backend,
        fingerprint=plan.fingerprint,
    )
    objective = ModelObjective(
        likelihood=first_likelihood(data.seen, plan.may_count),
        active=data.is_present,
        prior_weight=data.seen.photon / 2,
        model=model,
        brightness=np.ones(len(positions)),
        is_fitted=np.repeat([False, True], [len(idle), len(plan.own)]),
        fixed_probe=not plan.free_probe,
        reciprocal=data.traits.reciprocal,
        scanned=tuple((part.start, part.stop) for part in data.setting.scanned) if plan.shows_object else None,
    )
    return data.cast(objective)


def _placement(data: FitData, window: tuple[int, ...]) -> tuple[Values, tuple[int, ...]]:
    """Each row's position in the fit's object, and that object's shape. A subset may have a smaller one."""
    scan = data.setting.scan
    positions = beam_positions(scan)[data.rows]
    shape = scan.object_shape(window)
    if not data.margin:
        return positions, shape
    if len(positions) < len(scan.positions):
        positions = positions - np.floor(positions.min(axis=(0, 1)))
        shape = tuple(positions.max(axis=(0, 1)).astype(int) + window)
    return positions + data.margin, _shared_shape(np.add(shape, 2 * data.margin))


def _shared_shape(least: np.ndarray) -> tuple[int, ...]:
    is_nearly_square = max(least) < _NEARLY_SQUARE * min(least)
    return tuple(rounded_up(max(least) if is_nearly_square else side) for side in least)


def _idle_effects(plan: Plan, backend: Backend, is_traced: bool) -> list[Effect]:
    """A traced fit cannot gain a slot. Otherwise only those that cost the kernel nothing get one beforehand."""
    candidates = plan.candidates
    by_class = {type(e): e for e in (*candidates.trials, *candidates.later, *candidates.provisional, *candidates.first)}
    if is_traced:
        return sorted(by_class.values(), key=lambda effect: not comes_first(effect))
    return [effect for effect in by_class.values() if backend is Backend.KERNEL and not needs_frames(effect)]


def _for_rows(data: FitData, effect: Effect) -> Effect:
    return data.cast(rows_of(prepared(effect, data.setting), data.rows))


def slot_of(objective: ModelObjective, effect: Effect) -> int | None:
    """Where the model has an effect of this class."""
    return next((n for n, other in enumerate(objective.model.effects) if type(other) is type(effect)), None)


def is_fitted(objective: ModelObjective, effect: Effect) -> bool:
    """Whether one of its class is being fitted."""
    slot = slot_of(objective, effect)
    return slot is not None and bool(np.asarray(objective.is_fitted)[slot])


def with_effects(data: FitData, objective: ModelObjective, effects: tuple[Effect, ...]) -> ModelObjective:
    """The objective in which these effects have just begun."""
    for effect in effects:
        objective = jax.device_get(objective)
        begun, waves = prepared(effect, data.setting).on_begin(objective.model.waves, data.setting)
        objective = including(data, objective, begun, waves, is_fitted=True)
    return objective


def with_effect_of(data: FitData, objective: ModelObjective, other: ModelObjective, effect: Effect) -> ModelObjective:
    """With the values that a fit of some of the frames has found for an effect, if all frames share them."""
    slot = slot_of(other, effect)
    if slot is None or effect.per_frame:
        return objective
    fitted = jax.tree.map(from_first_process, other.model.effects[slot])
    return including(data, objective, fitted, objective.model.waves, is_fitted=True)


def without_effect(data: FitData, objective: ModelObjective, effect: Effect) -> ModelObjective:
    """The objective in which it idles."""
    objective = jax.device_get(objective)
    return including(data, objective, prepared(effect, data.setting), objective.model.waves, is_fitted=False)


def including(
    data: FitData, objective: ModelObjective, effect: Effect, waves: Waves, is_fitted: bool
) -> ModelObjective:
    """An effect of the whole scan takes the slot of its class, or else goes first, but for a reflection."""
    xp = namespace(objective.is_fitted)
    rims = [
        (0, 0),
        *[
            ((new - old) // 2, (new - old + 1) // 2)
            for new, old in zip(waves.object.shape[1:], objective.model.shape, strict=True)
        ],
    ]
    effects = list(with_images(objective.model.effects, lambda own: namespace(own).pad(own, rims, "edge")))
    flags = objective.is_fitted
    slot = slot_of(objective, effect)
    if slot is None:
        slot = int(bool(effects) and comes_first(effects[0]))
        effects.insert(slot, effect)
        flags = xp.insert(flags, slot, False)
    effects[slot] = rows_of(data.cast(effect), data.rows)
    changes = data.cast({**waves._asdict(), "effects": tuple(effects)})
    return objective.with_model(**changes).replace(
        is_fitted=xp.where(np.arange(len(effects)) == slot, is_fitted, flags)
    )


def on_subset(subset: FitData, objective: ModelObjective) -> ModelObjective:
    """An objective of the whole scan, cut to some of its frames."""
    objective = jax.device_get(objective)
    rows = subset.rows
    model = with_rows(objective.model, rows)
    corners = model.corners
    origin: Values = np.zeros(model.axes, np.int32)
    if len(rows) < len(objective.active):
        origin = corners.min(axis=(0, 1)) - subset.margin
        shape = _shared_shape(np.ptp(corners, axis=(0, 1)) + model.window + 2 * subset.margin)
        sides = zip(origin, shape, model.shape, strict=True)
        kept = np.ix_(*(np.clip(first + np.arange(side), 0, whole - 1) for first, side, whole in sides))
        model = model.replace(
            object=model.object[:, *kept], effects=with_images(model.effects, lambda own: own[:, *kept])
        )
    model = model.replace(
        corners=corners - origin,
        positions=None if model.positions is None else model.positions - origin.astype(model.real_type),
    )
    return objective.replace(
        model=model, active=objective.active[rows] & subset.is_present, brightness=objective.brightness[rows]
    )


def compact(objective: ModelObjective) -> ModelObjective:
    """An objective on the host, without the effects that idle and the modes that are dark."""
    probe = objective.model.probe
    flags = objective.is_fitted
    modes = 1 + max(np.flatnonzero(probe.reshape(len(probe), -1).any(axis=1)), default=0)
    effects = tuple(itertools.compress(objective.model.effects, flags))
    return objective.with_model(probe=probe[:modes], effects=effects).replace(is_fitted=flags[flags])


def from_result(data: FitData, plan: Plan, earlier: Result, given_probe: Probe) -> ModelObjective:
    """From a result at the data's positions: its object, and whatever else this fit may change or would try.

    The effects that are asked for, and that it lacks, then begin.
    """
    earlier = jax.device_get(earlier)
    stored_probe = earlier.probe / data.setting.unit**0.5
    probe = stored_probe if plan.free_probe else scaled_to_counts(data, given_probe, is_free=False)
    objective = _bare(data, plan, probe)
    x = slices_of(earlier) if plan.stacks else earlier.object[None]
    x = x * (norm(stored_probe) / norm(probe)) ** (1 / len(x))
    waves = Waves(data.setting.with_margins(x, objective.model.shape), objective.model.probe)

    candidates = plan.candidates
    entries = saved_entries(earlier)
    asked = (*plan.stacks[:1], *candidates.first, *candidates.later)
    lacking = []
    for number, effect in enumerate((*asked, *plan.own, *candidates.provisional, *candidates.trials, *candidates.rare)):
        if restored := data.cast(prepared(effect, data.setting)).on_restore(entries, waves, data.setting):
            effect, waves = restored
            objective = including(data, objective, effect, waves, is_fitted=True)
        elif number < len(asked):
            lacking.append(effect)
    objective = data.cast(objective.with_model(**waves._asdict()))
    if resumption_of(earlier).has_moved:
        objective = _at_positions(data, objective, earlier.positions)
    return with_effects(data, objective, tuple(lacking))


def _at_positions(data: FitData, objective: ModelObjective, positions: Values) -> ModelObjective:
    """The objective whose positions, with all that its effects add, are these."""
    model = objective.model
    shifts = jax.device_get(data.frames.call(beams_of, model))[0]
    if shifts is None:
        return objective
    wanted = (positions + data.margin)[data.rows, None]
    base = model.corners if model.positions is None else model.positions
    return objective.with_model(positions=(base + wanted - model.corners - shifts).astype(model.real_type))


def following_inputs(data: FitData, plan: Plan, objective: ModelObjective, given_probe: Probe) -> ModelObjective:
    """The same values, which now depend on the traced probe, thickness and priors of a plan."""
    effects = list(objective.model.effects)
    first = (*plan.stacks[:1], *plan.candidates.first)
    slots = [*range(len(effects) - len(plan.own), len(effects)), *(slot_of(objective, effect) for effect in first)]
    for slot, traced in zip(slots, (*plan.own, *first), strict=True):
        assert slot is not None
        effects[slot] = _following(effects[slot], _for_rows(data, traced))
    probe = objective.model.probe if plan.free_probe else scaled_to_counts(data, given_probe, is_free=False)
    return jax.tree.map(jax.numpy.asarray, data.cast(objective.with_model(probe=probe, effects=tuple(effects))))


def _following(fitted: Effect, traced: Effect) -> Effect:
    """Every field keeps its fitted value, and the frozen ones gain the derivative of the traced input."""

    def field(name: str, value: Values, given: Values) -> Values:
        is_input = name in fitted.held and not is_concrete(given)
        return value + (given - without_gradients(given)) if is_input else value

    return map_fields(field, fitted, traced)
