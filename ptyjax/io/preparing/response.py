"""Stored values that are not proportional to the counts: amplitudes, a screen's curve, or logarithms."""

from collections.abc import Callable

import numpy as np

from ...errors import InputError

Curve = Callable[[np.ndarray], np.ndarray]

USUAL_RESPONSES = (2.0, 2.2, "srgb", "log")
"""As `--response` names them."""

# So many of the lowest levels of a logarithm are taken for single counts.
_SINGLE_COUNTS = 6
_LARGEST_LOGARITHM = 30.0


def linearising(response: float | str | None, stored: np.dtype, sample: Callable[[], np.ndarray]) -> Curve:
    """From stored values of this type to those that are proportional to the counts."""
    if response == "srgb":
        top = np.iinfo(stored).max if stored.kind in "ui" else 1
        white = next((white for white in (1, 255, 65535) if np.nanmax(sample()) <= white), top)
        return lambda v: (
            white * np.where(v < 0.04045 * white, v / white / 12.92, (abs(v / white + 0.055) / 1.055) ** 2.4)
        )
    if response == "log":
        unit = _unit_of_logarithms(sample())
        return lambda values: np.expm1(unit * values)
    if response is None or response == 1:
        return lambda values: values
    return lambda values: np.sign(values) * abs(values) ** float(response)


def _unit_of_logarithms(sample: np.ndarray) -> float:
    """The lowest levels are ln 2, ln 3 and so on in that unit. If they are not, it is taken for the natural one."""
    levels = np.unique(sample[sample > 0])[:_SINGLE_COUNTS].astype(float)
    logarithms = np.log(2 + np.arange(len(levels)))
    unit = logarithms @ logarithms / (levels @ logarithms + 1e-30)
    unit = float(unit) if np.allclose(unit * levels, logarithms, rtol=0.1) else 1.0
    if unit * np.nanmax(sample) > _LARGEST_LOGARITHM:
        raise InputError("the frames are no natural logarithms, and their lowest levels do not show another unit")
    return unit
