"""What a result says of the microscope that took its frames."""

import dataclasses
import math

import numpy as np
from jaxtyping import Complex, Float

from ...model.pupil import LOW_ABERRATIONS, low_aberrations
from ...numerics.surfaces import fit_phase_surface
from ...result.result import Result
from .microscope import Calibration


def refined(known: Calibration, result: Result) -> Calibration:
    """The calibration after a fit. Its errors stay those of the first one, which the fit can only lower."""
    steps = np.linalg.lstsq(np.c_[known._cells, np.ones(len(known._cells))], np.asarray(result.positions, float))[0][:2]
    steps = steps / np.reshape(known._aspect, (-1, 1))
    pixel = known.pixel_size
    if "pixel_size" not in known._stated and min(known._raster) > 1:
        pixel = known.step / np.linalg.norm(steps, axis=0)
    steps = steps * pixel
    rotation = math.atan2(steps[0, 1] - steps[1, 0], steps[0, 0] + steps[1, 1])
    is_as_stated = "rotation" in known._stated and math.cos(rotation - known.rotation) > 0  # It may be the twin.
    found = dataclasses.replace(
        known,
        pixel_size=pixel,
        rotation=known.rotation if is_as_stated else np.asarray(rotation),
        descan=np.asarray(result.effects.get("Descan.slopes", known.descan)),
    )
    probe = np.asarray(result.probe)[0]
    aberrations = _aberrations_of(probe, found._angles(probe.shape))
    if result.slice_spacing is not None:  # The first slice stands for the middle of its slab.
        aberrations[0] += float(result.slice_spacing) / 2 * np.pi * known.semi_angle**2 / known.wavelength
    return dataclasses.replace(found, _aberrations=aberrations)


def _aberrations_of(
    probe: Complex[np.ndarray, "rows columns"], angles: Float[np.ndarray, "2 rows columns"]
) -> Float[np.ndarray, " 5"]:
    """A ramp of the pupil's phase, which only moves the probe, is fitted too."""
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(probe))) * (np.hypot(*angles) < 1)
    return fit_phase_surface(spectrum, np.stack([*low_aberrations(*angles), *angles]))[:LOW_ABERRATIONS]
