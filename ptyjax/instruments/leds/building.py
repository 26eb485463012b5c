"""`led_array`: the scan of a Fourier ptychography microscope."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ...errors import InputError
from ...model.checks import as_array, fails, require_finite
from ...model.scan import Scan, with_instrument
from ...numerics.arrays import is_concrete, namespace
from ...units import parse_quantity
from .array import LedArray
from .geometry import Microscope


def led_array(
    leds: Float[ArrayLike, "images *lit 2"],
    *,
    height: Any,
    wavelength: Any,
    na: Any,
    pixel_size: Any,
    brightness: Float[ArrayLike, "images *lit"] | None = None,
    saturation: float | None = None,
) -> Scan:
    """The `scan` that `measure` and `reconstruct` take for Fourier ptychography. Lengths are in metres, or text.

    Their `window` is the centred pupil. `measure` takes None for an ideal one, and `reconstruct` finds it.

    Args:
        leds: Each image's LED as (row, column) in the array's plane. With one more axis, several are lit at once.
        height: From the array to the specimen.
        na: The objective's numerical aperture.
        pixel_size: The camera's pixel, over the magnification.
        brightness: Of each LED, times its image's exposure.
        saturation: As for `Scan`.
    """
    led_positions = as_array(leds, "leds")
    if led_positions.ndim not in (2, 3) or led_positions.shape[-1] != 2 or led_positions.dtype.kind == "c":
        raise InputError(f"'leds' must be real with shape (images, 2) or (images, lit, 2), not {led_positions.shape}")
    require_finite("leds", led_positions)
    strengths = np.ones(len(led_positions)) if brightness is None else as_array(brightness, "brightness")
    if strengths.shape not in (led_positions.shape[:1], led_positions.shape[:-1]):
        raise InputError(f"'brightness' has shape {strengths.shape}, but there are {led_positions.shape[:-1]} LEDs")
    led_positions, strengths = (
        led_positions.reshape(len(led_positions), -1, 2),
        strengths.reshape(len(led_positions), -1),
    )
    if fails(strengths, lambda v: np.isfinite(v) & (v >= 0) & v.any(axis=1, keepdims=True)):
        raise InputError("'brightness', or the exposures, must be finite, not negative, and above 0 in every image")
    given = {"height": height, "wavelength": wavelength, "na": na, "pixel_size": pixel_size}
    values = {k: np.asarray(parse_quantity(v, "length", f"'{k}'")) if is_concrete(v) else v for k, v in given.items()}
    if wrong := [name for name, value in values.items() if fails(value, lambda v: v > 0)]:
        raise InputError(f"'{wrong[0]}' must be positive")
    known = Microscope(led_positions, namespace(strengths).broadcast_to(strengths, led_positions.shape[:2]), **values)
    return with_instrument(
        Scan(np.zeros((len(led_positions), 2)), centered=True, saturation=saturation), LedArray(known)
    )
