"""A scan in reflection as one in transmission, whose frames are *straightened*, and the way back."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from ...effects import Efficiency, Reflection
from ...effects.foreshortening import Foreshortening
from ...model.effect import Effect
from ...model.model import as_stored, zero_first
from ...model.scan import Scan, known_instrument, with_instrument, with_positions
from ...numerics.arrays import Values, on_device
from ...result.result import Result, as_moved, is_in
from ..orientation import orientation_of, turned_positions
from .beamline import Beamline

# A stretch of the positions never takes the angle nearer than this to the normal or to the surface, in its cosine.
_COSINES = (0.01, 0.9999)


class _Straightened(Beamline):
    """The instrument of straightened frames, in which neighbouring pixels may share their noise."""

    traits = Beamline.traits._replace(noise_leeway=3.0)


def reflection_of(scan: Scan) -> Reflection | None:
    """The one that is stated, with its spans."""
    instrument = known_instrument(scan)
    if not isinstance(instrument, Beamline) or instrument.reflection is None:
        return None
    return jax.device_get(instrument.reflection.on_scan(scan))


def at_angle(scan: Scan, incidence: float) -> Scan:
    """The scan as it would have been read with this angle, whose sign gives the side."""
    instrument = known_instrument(scan)
    axis = instrument.reflection.axis
    factors = (np.cos(incidence) / np.cos(float(instrument.reflection.incidence))) ** (np.arange(2) == axis)
    positions = (scan.positions + scan.origin) * factors
    restated = with_positions(scan, positions, pixel_size=np.asarray(scan.pixel_size) / factors)
    return with_instrument(restated, dataclasses.replace(instrument, reflection=Reflection(np.array(incidence), axis)))


def angle_of(result: Result) -> float | None:
    """The one that has given it its pixel, with the sign of its side, if it is a fit in reflection."""
    if result.incidence is None:
        return None
    own = Reflection.saved_in(jax.device_get(result.effects))
    return float(np.copysign(np.arccos(min(own.grid_span[own.axis] / own.detector_span[own.axis], 1.0)), own.incidence))


def angle_on_likelier_side(scan: Scan, mean: Float[Values, "rows columns"]) -> float:
    """The angle, with the sign that makes the straightened mean frame more nearly the same at k and at −k."""
    reflection = reflection_of(scan)
    assert reflection is not None
    measured = np.where(mean > 0, mean, np.nan)

    def asymmetry(angle: float) -> float:
        straight = dataclasses.replace(reflection, incidence=np.array(angle)).straightened(measured[None])
        logarithm = np.log(straight[0] + 1e-6 * mean.mean())
        differences = logarithm - np.roll(np.flip(logarithm), 1, (0, 1))
        return float(np.nansum(abs(differences)) / np.isfinite(differences).sum().clip(1))

    return min(float(reflection.incidence), -float(reflection.incidence), key=asymmetry)


def in_transmission(scan: Scan, mask: Bool[np.ndarray, "rows columns"]) -> Scan:
    """For its straightened frames, which have zero frequency first, and these pixels unseen."""
    plain = with_positions(scan, scan.positions + scan.origin, centered=False, mask=mask, saturation=None)
    known = dataclasses.replace(known_instrument(scan), reflection=None)
    fields = {field.name: getattr(known, field.name) for field in dataclasses.fields(Beamline)}
    return with_instrument(plain, _Straightened(**fields))


def foreshortening(scan: Scan) -> Effect:
    """It stands for the error of the angle, in a fit of straightened frames."""
    return Foreshortening(axis=known_instrument(scan).reflection.axis)


def angle_from(scan: Scan, straight: Result) -> float:
    """From how a fit of straightened frames has stretched the positions, in the plane of incidence and across it."""
    reflection = known_instrument(scan).reflection
    pixel = np.asarray(scan.pixel_size)
    found = np.asarray(straight.positions, float)
    stated = turned_positions(scan.positions, orientation_of(found, scan.positions, pixel), pixel)
    found, stated = (own - own.mean(axis=0) for own in (found, stated))
    # Along an axis that the scan does not span, the stretch comes out as 1.
    stretches = (np.sum(found * stated, axis=0) + 1) / (np.sum(stated**2, axis=0) + 1)
    cosine = np.cos(float(reflection.incidence)) * stretches[reflection.axis] / stretches[1 - reflection.axis]
    return float(np.copysign(np.arccos(np.clip(cosine, *_COSINES)), reflection.incidence))


def for_measured_frames(scan: Scan, straight: Result) -> Result:
    """A fit of this scan's straightened frames as a start for the frames themselves, at the angle that it has found."""
    straight = jax.device_get(straight)
    restated = at_angle(scan, angle_from(scan, straight))
    reflection = reflection_of(restated)
    assert reflection is not None
    effects = {**straight.effects, **reflection.entries()}
    if is_in(straight, Efficiency()):
        effects["Efficiency.logarithm"] = 0 * effects["Efficiency.logarithm"]
    changes: dict[str, Any] = {"pixel_size": restated.pixel_size, "effects": effects, "residual_by_pixel": None}
    if straight.background is not None:
        changes["background"] = as_stored(reflection.on_frames(straight.background[None])[0], scan)
    return as_moved(dataclasses.replace(straight, **changes))


def for_straightened_frames(scan: Scan, result: Result) -> Result:
    """The inverse: a fit of this scan's frames as a start for the straightened ones."""
    reflection = reflection_of(scan)
    if result.background is None or reflection is None:
        return result
    background = reflection.straightened(np.asarray(zero_first(np.asarray(result.background), scan))[None])[0]
    return dataclasses.replace(result, background=on_device(np.nan_to_num(background)))
