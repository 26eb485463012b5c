"""What a file says about its scan."""

import dataclasses
import functools
import math
import re
from typing import Any

import numpy as np
from jaxtyping import Float, Inexact, Int, Real

from ...errors import InputError
from ...units import UNITS, unit_name
from ..containers.store import Store, Unread

MOST_IN_A_FRAME = 2**26
"""The most pixels in a frame, which is 8,192 × 8,192; and the most frames in a scan."""


@dataclasses.dataclass
class Description:
    """None marks what the file does not say. Lengths are in metres, angles in radians, and pairs are (row, column)."""

    format: str
    frames: str
    """The key of the frames."""
    axes: int = 2
    positions: Real[np.ndarray, "frames axes"] | None = None
    position_unit: str | None = None
    gaps: tuple[int, ...] | None = None
    """As in `Table`, if the positions are from one."""
    step: Any = None
    """One length, or those down and across."""
    rotation: float | None = None
    """Of a raster, in the sense of `--rotation`."""
    raster: tuple[int, int] | None = None
    """Its rows and columns, if the frames are stored as one list."""
    flyback: bool | None = False
    """Whether each line ends with one more frame. None if it may."""
    frame_axis: str | None = None
    centered: bool | None = None
    orientation: int = 0
    mask: Unread | None = None
    dark: Unread | None = None
    flat: Unread | None = None
    """Each pixel's efficiency."""
    probe: Inexact[np.ndarray, "..."] | None = None
    wavelength: float | None = None
    wavelengths: tuple[float, ...] = ()
    """Of a beam with several lines, the shortest first."""
    incidence: float | None = None
    """In reflection, from the surface's normal. The positions are then in the surface."""
    incidence_axis: int = 1
    """That of the stored frames which lies in the plane of incidence."""
    voltage: float | None = None
    semi_angle: float | None = None
    electrons: bool = False
    """Whether the format is one of electron microscopes."""
    cells: Int[np.ndarray, "frames 2"] | None = None
    """Each frame's cell in the raster, if the positions come from one."""
    pixel_size: Float[np.ndarray, " #2"] | float | None = None
    """The object's."""
    distance: float | None = None
    detector_pixel: Float[np.ndarray, " 2"] | float | None = None
    pixel_angle: Float[np.ndarray, " #2"] | None = None
    pixel_frequency: Float[np.ndarray, " #2"] | None = None
    """The spatial frequency that one detector pixel spans."""
    near_field: bool = False
    focus_distance: float | None = None
    angles: Float[np.ndarray, " frames"] | None = None
    """Of tomography: one for each frame, or one for all."""
    periodic: bool = False
    period: tuple[int, ...] | None = None
    truth: Inexact[np.ndarray, "*shape"] | None = None
    exposures: Float[np.ndarray, " frames"] | None = None
    leds: Float[np.ndarray, "images *lit 2"] | None = None
    led_height: float | None = None
    na: float | None = None
    magnification: float | None = None
    notes: list[str] = dataclasses.field(default_factory=list)


def with_stated(found: Description, store: Store) -> Description:
    """Add what our own keys say of the instrument, in SI units."""
    kinds = {"wavelength": "length", "step": "length", "voltage": "voltage", "semi_angle": "angle"}
    for key, kind in kinds.items():
        setattr(found, key, quantity(store, key, kind, {"length": "m", "voltage": "v", "angle": "rad"}[kind]))
    if found.step and (steps := store.read("step").real.ravel()).size == 2:
        found.step = tuple(found.step * steps / steps.mean())
    if quantity(store, "pixel_size") and (sizes := store.read("pixel_size").real.ravel()).size in (1, found.axes):
        found.pixel_size = sizes * unit_size("pixel_size", store.attribute("pixel_size", "units"), "length", "m")
    return found


def with_axes(found: Description, axes: list[tuple[Any, Any]]) -> Description:
    """Add what a cube's axes say: each has a scale and a unit, which is a length, its reciprocal or an angle."""
    sizes: dict[str, list[float]] = {"length": [], "reciprocal": [], "angle": []}
    for n, (scale, unit) in enumerate(axes):
        name = re.sub(r"[][_ ${}\\]|mathrm", "", str(unit))
        name = name.replace("AA", "A")
        inner = re.fullmatch(r"1/(.+)|(.+?)(\^?-1|⁻¹)", name)
        name = unit_name(inner[1] or inner[2] if inner else name)
        kind = "reciprocal" if inner else "angle" if name in UNITS["angle"] else "length"
        size = UNITS["angle" if kind == "angle" else "length"].get(name)
        if size and isinstance(scale, float) and scale:
            sizes[kind].append(abs(scale) / size if inner else abs(scale) * size)
            found.frame_axis = "last" if kind != "length" and n == 0 else found.frame_axis
    steps = sizes["length"][:2] if len(axes) == 4 else []
    if steps:
        found.step = tuple(steps) if max(steps) > 1.001 * min(steps) else steps[0]
    found.pixel_frequency, found.pixel_angle = (np.array(sizes[k][-2:]) if sizes[k] else None for k in list(sizes)[1:])
    return found


def positive(store: Store, group: str, name: str, unit: float = 1.0) -> float | None:
    """A group's attribute times a unit, if it is a positive number."""
    value = store.value(group, name)
    return value * unit if isinstance(value, float) and value > 0 else None


def chosen_among(keys: list[str], named: str | None) -> str | None:
    """The one that --data names, or else the only one."""
    keys = keys if named is None else [key for key in keys if key == named.strip("/")]
    return keys[0] if len(keys) == 1 else None


def first_key(store: Store, *keys: str) -> str | None:
    """The first of these keys that the file has."""
    return next((key for key in keys if store.has(key)), None)


def optional(store: Store, *keys: str) -> np.ndarray | None:
    """The first of these arrays that the file has."""
    key = first_key(store, *keys)
    return None if key is None else store.read(key)


def detector_image(store: Store, *keys: str) -> Unread | None:
    """The first of these masks, dark frames or flat fields that the file has. It is read once it is known to fit."""
    key = first_key(store, *keys)
    return None if key is None else Unread(store.shape(key), functools.partial(store.read, key))


def stored_probe(store: Store, key: str) -> np.ndarray | None:
    """The probe under this key, if there is one."""
    if store.has(key) and math.prod(store.shape(key)) > MOST_IN_A_FRAME:
        raise InputError(f"'{key}' has shape {store.shape(key)}, above the limit of {MOST_IN_A_FRAME:,} values")
    return optional(store, key)


def unit_size(key: str, unit: str, kind: str, default: str) -> float:
    """The size of the unit in which a key is given."""
    if (name := unit_name(unit or default)) not in UNITS[kind]:
        raise InputError(f"'{key}' has the unknown unit {unit!r}")
    return UNITS[kind][name]


def quantity(store: Store, key: str, kind: str = "length", default: str = "m") -> float | None:
    """A positive number with its `units` attribute applied. Files use zero and NaN for what is not known."""
    if not store.has(key):
        return None
    values = store.read(key).real.astype(float)
    if not values.size or not (np.isfinite(values) & (values > 0)).all():
        return None
    return float(values.mean()) * unit_size(key, store.attribute(key, "units"), kind, default)


def pairs(values: np.ndarray, key: str, widths: tuple[int, ...] = (2,)) -> Float[np.ndarray, "frames width"]:
    """Positions as one row a frame, whichever way round they were stored."""
    if values.dtype.kind != "c" and values.ndim >= 2:
        if values.shape[-1] in widths:
            return values.reshape(-1, values.shape[-1]).astype(float)
        if values.ndim == 2 and len(values) in widths:
            return values.T.astype(float)
    raise InputError(f"'{key}' must be real with shape (frames, {widths[0]}), not {values.dtype} {values.shape}")
