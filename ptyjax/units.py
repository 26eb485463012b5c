"""Quantities with units, as people type and read them. Nothing here imports JAX."""

import math
import re
from typing import Any

from .errors import InputError

# h·c, and the electron's charge.
PLANCK_EV_METRES = 1.239841984e-6
JOULES_PER_EV = 1.602176634e-19

_LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "a": 1e-10, "pm": 1e-12}
# The size of each unit in metres, electronvolts, volts, counts a square metre or radians.
UNITS = {
    "length": _LENGTHS,
    "energy": {"ev": 1.0, "kev": 1e3, "j": 1 / JOULES_PER_EV},
    "voltage": {"v": 1.0, "kv": 1e3},
    "dose": {f"/{name}2": size**-2 for name, size in _LENGTHS.items()},
    "angle": {"rad": 1.0, "mrad": 1e-3, "deg": math.pi / 180},
}
_SPELLINGS = {
    "µm": "um", "μm": "um", "micron": "um", "å": "a", "angstrom": "a", "°": "deg", "degree": "deg", "radian": "rad",
    "joule": "j", "pixel": "px", "pix": "px",
    **{f"{prefix}{metre}": f"{short}m" for metre in ("meter", "metre") for prefix, short in
       (("", ""), ("centi", "c"), ("milli", "m"), ("micro", "u"), ("nano", "n"), ("pico", "p"))},
}  # fmt: skip
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*?)\s*")


def unit_name(text: str) -> str:
    """The short name of a unit, from any of its usual spellings."""
    name = text.strip().lower()
    if area := re.fullmatch(r"(?:e-?|ph(?:otons)?|electrons)?\s*/\s*(\w+?)\^?[2²]", name):
        return f"/{unit_name(area[1])}2"
    return _SPELLINGS.get(name, _SPELLINGS.get(name.removesuffix("s"), name))


def parse_quantity(value: float | str, kind: str, name: str) -> float:
    """A number in the kind's base unit, from text such as "75um", or from a number that is in that unit already."""
    if isinstance(value, str):
        match = _QUANTITY.fullmatch(value)
        if not match or unit_name(match[2]) not in UNITS[kind]:
            raise InputError(f"{name} needs a number and a unit of {kind} ({', '.join(UNITS[kind])}), not {value!r}")
        value = float(match[1]) * UNITS[kind][unit_name(match[2])]
    try:
        value = float(value)
    except TypeError:
        raise InputError(f"{name} must be one number, or text with a unit, not {value!r}") from None
    if not math.isfinite(value):
        raise InputError(f"{name} must be finite, not {value}")
    return value


def length_unit(metres: float, atomic: bool = False) -> tuple[str, float]:
    """The unit that suits a length, and its size. Among atoms the smallest is the ångström."""
    units = (("m", 1.0), ("mm", 1e-3), ("µm", 1e-6), ("nm", 1e-9))
    return next((unit for unit in units if abs(metres) >= 0.9995 * unit[1]), ("Å", 1e-10) if atomic else ("pm", 1e-12))


def with_uncertainty(values: Any, error: float | None, unit: str = "m") -> str:
    """Such as "12.6 ± 0.2 µm": in the unit that suits a length, and rounded to the error. Several values share it."""
    values = list(values) if hasattr(values, "__len__") and getattr(values, "ndim", True) else [values]
    name, size = length_unit(max(map(abs, [*values, error or 0])), atomic=True) if unit == "m" else (unit, 1.0)
    if not error or not math.isfinite(error):
        said = " x ".join(dict.fromkeys(f"{value / size:.4g}" for value in values))
    else:
        digits = -math.floor(math.log10(float(f"{error / size:.0e}")))
        *numbers, spread = (f"{round(float(v) / size, digits) + 0:.{max(digits, 0)}f}" for v in (*values, error))
        said = f"{' x '.join(dict.fromkeys(numbers))} ± {spread}"
    return said + ("" if name == "°" else " ") + name


def format_length(metres: float, atomic: bool = False) -> str:
    """A length to three digits, in the unit that suits it."""
    name, size = length_unit(metres, atomic)
    return f"{metres / size:.3g} {name}"


def as_incidence(angle: float, name: str = "--incidence") -> float:
    """The same angle in radians, unless a beam at it would miss the surface."""
    if not abs(angle) < math.pi / 2 - 1e-6:
        raise InputError(
            f"{name} is counted from the surface's normal, and must be under 90°, not {math.degrees(angle):g}°"
        )
    return angle
