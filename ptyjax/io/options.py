"""What a user can tell the reader. Each is a keyword of `load` and a flag of the command. Nothing here imports JAX."""

import contextlib
import dataclasses
import itertools
import math
from typing import Any

from ..errors import InputError
from ..units import UNITS, as_incidence, format_length, parse_quantity, unit_name

# A path, or in Python the array itself.
File = Any


def _option(group: str, text: str, metavar: Any = None, **details: Any) -> Any:
    return dataclasses.field(default=None, metadata={"group": group, "help": text, "metavar": metavar, **details})


def _quantity(group: str, kind: str, text: str, signed: bool = False) -> Any:
    return _option(group, text, kind.upper(), kind=kind, signed=signed)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """These override the file. `parse` turns quantities into metres, electronvolts, volts and radians."""

    data: str | None = _option("frames", "the path of the frames inside the file", "PATH")
    frame_axis: str | None = _option("frames", "where the scan's axes are in that array", choices=("first", "last"))
    centered: bool | None = _option("frames", "zero frequency is in the middle of a frame", switch=True)
    orientation: int | str | None = _option(
        "frames", "1 flips columns, 2 rows, 3 both; 4 to 7 transpose first; auto tries all", "0..7|auto"
    )
    mask: File | None = _option("frames", "an array that is non-zero on bad pixels", "FILE")
    dark: File | None = _option("frames", "a frame without the beam, several, or a level, to subtract", "FILE")
    flat: File | None = _option("frames", "each pixel's efficiency, to divide by", "FILE")
    exposures: File | None = _option("frames", "each frame's relative exposure: a list of numbers", "FILE")
    saturation: float | None = _option("frames", "the counts at which pixels saturate", "COUNTS", type=float)
    response: Any = _option(
        "frames", "if they are not linear in the counts: the power that makes them so, srgb or log", "CURVE"
    )
    mend: bool | None = _option(
        "frames", "mend a curve, seams or a raster that the frames contradict (default)", switch=True
    )
    frames: Any = _option("frames", "read only these frames", "START:STOP[:STEP]")
    region: Any = _option("frames", "or only this part of a raster, such as 0:64 0:63", "START:STOP", nargs=2)
    crop: int | None = _option("frames", "keep this many pixels on each side, about the beam", "N", type=int)
    bin: int | None = _option("frames", "then add up pixels in squares of this side", "N", type=int)

    positions: File | None = _option("positions", "a CSV or an array file, or a path inside the scan's file", "FILE")
    position_unit: str | None = _option("positions", "px, or a length such as um", "UNIT")
    position_order: str | None = _option("positions", "of columns without names (default: yx)", choices=("yx", "xy"))
    position_columns: Any = _option("positions", "the titles or numbers of a table's y and x", ("Y", "X"), nargs=2)
    step: Any = _option("positions", "a raster's step, such as 31.25A or 4px; or DOWN,ACROSS", "LENGTH")
    raster: Any = _option("positions", "its rows and columns, if the frames are one list", "N", type=int, nargs=2)
    rotation: Any = _quantity("positions", "angle", "its rotation, such as -126deg", signed=True)

    energy: Any = _quantity("geometry", "energy", "of photons, such as 8keV")
    voltage: Any = _quantity("geometry", "voltage", "of electrons, such as 300kV")
    wavelength: Any = _quantity("geometry", "length", "such as 633nm")
    wavelengths: Any = _option(
        "geometry", "or several lines at once, such as 42.1nm 47.1nm 53.3nm", "LENGTH", nargs="+"
    )
    bandwidth: Any = _option(
        "geometry", "of one band: its width at half height over its wavelength, such as 0.1", "SHARE"
    )
    incidence: Any = _quantity(
        "geometry", "angle", "in reflection: from the surface's normal, such as 70deg", signed=True
    )
    distance: Any = _quantity("geometry", "length", "from the sample to the detector")
    detector_pixel: Any = _quantity("geometry", "length", "such as 75um")
    pixel_size: Any = _quantity("geometry", "length", "of the object, for the frames as stored")
    pixel_angle: Any = _quantity("geometry", "angle", "that one detector pixel spans, such as 0.8mrad")
    near_field: bool | None = _option("geometry", "the frames are Fresnel images, in a parallel beam", switch=True)
    focus_distance: Any = _quantity("geometry", "length", "near field in a cone beam: from the focus to the sample")

    probe: File | None = _option(
        "probe", "an .npy array, or an earlier result; with --semi-angle, a frame of vacuum", "FILE"
    )
    semi_angle: Any = _quantity(
        "probe", "angle", "of a focused probe, such as 20mrad; electrons then calibrate the rest"
    )
    aperture: Any = _quantity("probe", "length", "or the beam through a hole of this diameter")
    defocus: Any = _quantity("probe", "length", "positive if the focus is downstream of the sample", signed=True)

    leds: File | None = _option("LED array", "the LEDs' positions, one row an image, read as --positions is", "FILE")
    led_grid: Any = _option("LED array", "or the rows and columns of a regular array", "N", type=int, nargs=2)
    led_pitch: Any = _quantity("LED array", "length", "from one of its LEDs to the next")
    led_order: str | None = _option(
        "LED array", "in which they are lit (default: rows)", choices=("rows", "snake", "spiral")
    )
    led_height: Any = _quantity("LED array", "length", "from the array to the specimen")
    na: float | None = _option("LED array", "the objective's numerical aperture", "A", type=float)
    magnification: float | None = _option("LED array", "with --wavelength and --detector-pixel", "M", type=float)


RIVALS = (
    ("energy", "voltage", "wavelength", "wavelengths"),
    ("wavelengths", "bandwidth"),
    ("probe", "aperture"),
    ("semi_angle", "aperture"),
    ("positions", "step"),
    ("leds", "led_grid"),
    ("pixel_size", "pixel_angle"),
)
"""Of each group, only one may be given."""


def flag(name: str) -> str:
    """The flag for an option."""
    return "--" + name.replace("_", "-")


def parse(given: dict[str, Any]) -> Options:
    """Check options, and bring them into the form that the reader uses."""
    fields = {field.name: field.metadata for field in dataclasses.fields(Options)}
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if name not in fields:
            raise InputError(f"there is no option {name!r}; there are {', '.join(fields)}")
        details = fields[name]
        if "kind" in details:
            value = values[name] = parse_quantity(value, details["kind"], flag(name))
        if "choices" in details and value not in details["choices"]:
            raise InputError(f"{flag(name)} must be {' or '.join(details['choices'])}, not {value!r}")
        numeric = "type" in details or details.get("signed") is False
        if numeric and not all(number > 0 for number in (value if "nargs" in details else [value])):
            raise InputError(f"{flag(name)} must be positive, not {given[name]}")
    for rivals in RIVALS:
        if len(clash := [flag(name) for name in rivals if name in values]) > 1:
            raise InputError(f"give only one of {' and '.join(clash)}")
    for name, convert in (
        ("frames", _frames),
        ("region", as_region),
        ("orientation", _orientation),
        ("position_unit", _unit),
        ("step", _step),
        ("response", _response),
        ("position_columns", _columns),
        ("wavelengths", _wavelengths),
        ("bandwidth", _bandwidth),
        ("incidence", as_incidence),
    ):
        if name in values:
            values[name] = convert(values[name])
    return Options(**values)


def _frames(value: slice | str, name: str = "--frames") -> slice:
    try:
        parts = [] if isinstance(value, slice) else [int(part) if part else None for part in value.split(":")]
        chosen = value if isinstance(value, slice) else slice(parts[0], parts[1], *parts[2:])
        chosen.indices(1)
    except (ValueError, TypeError, IndexError, AttributeError):
        raise InputError(f"{name} must be START:STOP or START:STOP:STEP, not {value!r}") from None
    return chosen


def as_region(value: Any, name: str = "--region") -> tuple[slice, ...]:
    """A slice of rows and one of columns, from those or from text."""
    parts = value.split() if isinstance(value, str) else value
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        raise InputError(f"{name} needs a range of rows and one of columns, such as 0:64 0:63, not {value!r}")
    return tuple(_frames(part, name) for part in parts)


def _orientation(value: int | str) -> int | str:
    if str(value) not in (*"01234567", "auto"):
        raise InputError(f"--orientation must be 0 to 7, or auto, not {value!r}")
    return value if value == "auto" else int(value)


def _unit(value: str) -> str:
    if unit_name(value) not in ("px", *UNITS["length"]):
        raise InputError(f"--position-unit must be px or one of {', '.join(UNITS['length'])}, not {value!r}")
    return unit_name(value)


def _step(value: Any) -> tuple[tuple[float, ...], str]:
    parts = (
        value.split(",")
        if isinstance(value, str)
        else list(value)
        if getattr(value, "ndim", isinstance(value, list | tuple))
        else [value]
    )
    in_pixels = [isinstance(part, str) and part.strip().lower().endswith("px") for part in parts]
    if len(parts) not in (1, 2) or len(set(in_pixels)) > 1:
        raise InputError(f"--step needs one step, or those down and across in like units, not {value!r}")
    sizes = tuple(
        parse_quantity(p.strip()[:-2] + "m" if in_pixels[0] else p, "length", "--step (or px)") for p in parts
    )
    if min(sizes) <= 0:
        raise InputError(f"--step must be positive, not {value}")
    return sizes, "px" if in_pixels[0] else "m"


def _response(value: Any) -> float | str:
    if value in ("srgb", "log"):
        return value
    with contextlib.suppress(ValueError, TypeError):
        if 0.1 <= float(value) <= 10:
            return float(value)
    raise InputError(f"--response must be srgb, log, or a power from 0.1 to 10, not {value!r}")


def _wavelengths(value: Any) -> tuple[float, ...]:
    parts = value.split() if isinstance(value, str) else value if hasattr(value, "__len__") else [value]
    lengths = sorted(parse_quantity(part, "length", "--wavelengths") for part in parts)
    if len(lengths) < 2 or lengths[0] <= 0:
        raise InputError("--wavelengths needs two or more positive lengths; for one, give --wavelength")
    for shorter, longer in itertools.pairwise(lengths):
        if math.isclose(shorter, longer, rel_tol=1e-6):
            raise InputError(f"--wavelengths has {format_length(shorter)} twice")
    return tuple(lengths)


def _bandwidth(value: Any) -> float:
    with contextlib.suppress(ValueError, TypeError):
        share = float(value[:-1]) / 100 if str(value).endswith("%") else float(value)
        if 0 <= share <= 1:
            return share
    raise InputError(
        f"--bandwidth is the band's width over its wavelength, from 0 to 1, such as 0.1 or 10%; not {value}"
    )


def _columns(value: Any) -> tuple[Any, ...]:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise InputError(f"--position-columns needs the columns of y and of x, not {value!r}")
    return tuple(value)
