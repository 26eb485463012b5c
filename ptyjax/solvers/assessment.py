"""From a model that has been fitted, by any solver, to a result with a status."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from ..diagnostics.noise import Noise
from ..diagnostics.parts import is_in_parts
from ..diagnostics.prediction import Prediction
from ..diagnostics.residuals import Residuals, add_residuals
from ..diagnostics.validation import Validator, position_groups
from ..diagnostics.verdict import HOPELESS, Evidence, status_of, worst_frames
from ..instruments.instrument import Image, Instrument
from ..model.coverage import overlap, well_determined
from ..model.effect import Effect, Setting, Waves, has_users_code, is_hooked, overrides, rows_of
from ..model.model import as_stored
from ..model.propagation import FarField, edge_share
from ..numerics.arrays import Values, in_precision, namespace, on_device, without_gradients
from ..numerics.elementary import divide, sqrt
from ..optimize.leaves.objective import ModelObjective
from ..result.narrowing import narrowed
from ..result.result import OWN_FIELDS, Result, is_finite
from ..stages.inversion import has_all_lags
from ..status import Status, first_flag
from .fit_data import FitData
from .problem import Problem

# So many frames stand for a scan that holds none out.
_TELLING = 20
# No pixel with less than this share of the greatest dose is shown. A far field mixes a dim pixel with bright ones.
_DIMMEST_NEAR = 0.03
_DIMMEST_FAR = 0.15


def examine(
    data: FitData,
    objective: ModelObjective,
    image: Image,
    instrument: Instrument,
    held_out: Prediction | None = None,
    on_sample: bool = False,
) -> Evidence:
    """What speaks for and against a fit that has settled.

    Args:
        held_out: How well it predicted the held-out frames. Without that, the training frames must do.
        on_sample: Whether to look at a few frames only, which needs no other process.
    """
    model = objective.model
    validator = data.validator(objective)
    arguments = (model, objective.active, objective.likelihood.saturation)
    if on_sample:
        residuals = data.frames.call(add_residuals, None, data.frames.sample, *arguments, optimised=False)
    else:
        residuals = data.frames.run(add_residuals, None, *arguments, optimised=not validator.is_small)
    residuals = jax.device_get(residuals)
    noise = data.noise(objective)
    is_held_out = held_out is not None and bool(data.held_out.any())
    prediction = held_out if held_out and is_held_out else validator.prediction(_telling(data, residuals), noise)
    is_coarse = isinstance(model.propagator, FarField) and not has_all_lags(model.detector, data.window)
    sharing = overlap(image.dose, model.waves.probe, _distinct_positions(data, objective).astype(model.real_type))
    information = prediction.information * len(data) / image.lit.sum()
    x = image.model.object.prod(axis=0)
    return Evidence(
        residuals,
        noise,
        prediction,
        is_held_out,
        worst=_of_worst(validator, residuals, noise, len(data)) if is_held_out else 0 * prediction.unexplained,
        fixed_probe=objective.fixed_probe,
        most_noise_ratio=data.traits.most_noise_ratio,
        certain=instrument.likely_cause().status,
        overlap=sharing ** (1 / model.axes) / data.traits.least_overlap,
        information=information,
        at_edge=is_coarse * edge_share(model.waves.probe, model.detector),
        is_in_parts=not data.traits.reciprocal
        and is_in_parts(x, image.model.probe, image.dose, information, model.periodic),
    )


def _distinct_positions(data: FitData, objective: ModelObjective) -> Values:
    """Several frames at one position add no overlap."""
    if data.is_traced:
        return objective.active.sum()
    groups = position_groups(data.setting.scan.positions[data.numbers])
    return np.array(len(np.unique(groups[np.asarray(objective.active)[: len(data)]])))


def _telling(data: FitData, residuals: Residuals) -> Int[np.ndarray, " some"]:
    """Training frames from the brighter half, evenly by their counts. An LED array's dim images hold mostly noise."""
    numbers = np.flatnonzero(~data.held_out)
    if data.is_traced or data.traits.has_like_frames:
        return numbers
    by_counts = numbers[np.argsort(-np.asarray(residuals.frames)[1, numbers])]
    return np.unique(by_counts[np.linspace(0, len(numbers) // 2, _TELLING).astype(int)])


def _of_worst(validator: Validator, residuals: Residuals, noise: Noise, count: int) -> Float[Values, ""]:
    """Held-out frames lie inside the scan and are few, so they can miss a part of it that is wrong."""
    misfits = np.asarray(divide(*residuals.frames))[:count]
    worst, stand_apart = worst_frames(misfits)
    if not stand_apart:
        return np.zeros((), misfits.dtype)
    return validator.prediction(np.asarray(worst), noise).unexplained


def saved(effects: tuple[Effect, ...], waves: Waves, setting: Setting, count: int) -> tuple[dict[str, Values], Waves]:
    """The entries that a result keeps of all effects, for its first so many frames, and its waves."""
    entries: dict[str, Values] = {}
    for effect in effects:
        own, waves = rows_of(effect, slice(count)).on_save(waves, setting)
        entries |= own
    return entries, waves


def as_result(
    problem: Problem,
    data: FitData,
    objective: ModelObjective,
    image: Image,
    evidence: Evidence,
    waves: Waves,
    entries: dict[str, Values],
    causes: tuple[str, ...] = (),
    status: int = 0,
    **fields: Any,
) -> Result:
    """Put a result together. Outside `jax.jit` it lacks the margin that was not used.

    Args:
        waves: In the units of the counts.
        entries: Those of the effects.
        causes: What the solver was not free to find out, the likeliest first.
        status: Flags that the solver itself raises.
        fields: More of the result's, or others.
    """
    unit = data.setting.unit
    count = len(data)
    active = without_gradients(objective.active[:count])
    if "frame_scale" in entries or not (data.is_traced or active.all()):
        entries = entries | {"frame_scale": entries.get("frame_scale", 1) * active.astype(unit.dtype)}
    slices = waves.object
    least = _DIMMEST_FAR if isinstance(objective.model.propagator, FarField) else _DIMMEST_NEAR
    information = evidence.information / namespace(evidence.noise).maximum(evidence.noise.ratio, 1) ** 2
    lit = well_determined(image.dose, information, least)
    positions = image.positions
    if not (data.is_traced or data.stated.periodic) and np.isfinite(without_gradients(positions)).all():
        corners = np.asarray(objective.model.corners)[:count]
        first = corners.min(axis=(0, 1))
        last = corners.max(axis=(0, 1))
        covered = tuple(map(slice, first, last + waves.probe.shape[1:]))
        slices = slices[:, *covered]
        lit = lit[covered]
        images = {f"{type(one).__name__}.{name}" for one in objective.model.effects for name in one.like_object}
        entries = {key: own[:, *covered] if key in images and own.size else own for key, own in entries.items()}
        positions = positions - first
    own: dict[str, Any] = {
        "object": slices.prod(axis=0),
        "slices": slices if len(slices) > 1 else None,
        "probe": waves.probe,
        "positions": positions,
        "lit": lit,
        "status": status_of(evidence) | int(status),
        "pixel_size": data.setting.scan.pixel_size,
        "wavelength": data.setting.scan.wavelength,
        "effects": {name: values for name, values in entries.items() if name not in OWN_FIELDS},
        "_layout": problem.layout,
    }
    own |= {name: entries.get(name) for name in OWN_FIELDS}
    own |= _figures(evidence, data)
    result = Result(**own | fields)
    if not data.is_traced:
        constant = without_gradients(result)
        cause = _likeliest_cause(problem.instrument, evidence, Status(int(constant.status)), causes)
        found: dict[str, Any] = {"_cause": cause}
        if is_finite(constant):
            found |= problem.instrument.findings(narrowed(constant), objective.model, data.orientation)
        result = dataclasses.replace(result, **found)
    return on_device(in_precision(result, unit.dtype))


def _figures(evidence: Evidence, data: FitData) -> dict[str, Values]:
    """How well it fits, in the units of the counts."""
    residuals = evidence.residuals
    noise = evidence.noise
    unit = data.setting.unit
    xp = namespace(noise, unit)
    return {
        "misfit": residuals.misfit,
        "history": residuals.residual[None],
        "residual": residuals.residual,
        "residual_by_frame": sqrt(divide(*residuals.frames[:, : len(data)])),
        "residual_by_pixel": as_stored(sqrt(unit * divide(*residuals.pixels)), data.stated),
        "noise": unit * xp.sqrt(noise.read_variance + noise.gain),
        "noise_ratio": noise.ratio,
        "read_noise": unit * xp.sqrt(noise.read_variance),
        "gain": unit * noise.gain,
        "unexplained": evidence.prediction.unexplained,
    }


def _likeliest_cause(instrument: Instrument, evidence: Evidence, status: Status, of_solver: tuple[str, ...]) -> str:
    """Of a fit that misses the frames; or else, why another image may be as good."""
    known = instrument.likely_cause()
    if known.status and known.status is first_flag(status):
        return known.words
    if Status.ABOVE_NOISE not in status:
        return evidence.ambiguity if Status.AMBIGUOUS in status else evidence.sign_warning
    if evidence.hint:
        return evidence.hint
    if of_solver or (known.words and not known.status):
        return (*of_solver, known.words)[0]
    if evidence.ambiguity and evidence.prediction.unexplained < HOPELESS:
        return evidence.ambiguity
    if without_gradients(evidence.is_wrong_in_part):
        return "A part of the scan fits far worse than the rest: check that frames and positions are in step."
    if without_gradients(evidence.is_explained_away):
        return "It fits only once each frame has numbers of its own, which can hide wrong positions: check their order."
    return ""


def own_effects(effects: tuple[Effect, ...], count: int) -> tuple[Effect, ...]:
    """Those of the user's that change frames, for the first so many."""

    def changes_frames(effect: Effect) -> bool:
        return overrides(effect, "on_exposure") or is_hooked(effect)

    return tuple(
        rows_of(effect, slice(count)) for effect in effects if has_users_code(effect) and changes_frames(effect)
    )
