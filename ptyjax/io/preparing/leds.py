"""From a file of images, and what is said of their LEDs, to frames and a scan."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ...diagnostics.survey import pile_up
from ...errors import InputError
from ...instruments.instrument import turned_positions
from ...instruments.leds.building import led_array
from ...model.scan import Scan, known_instrument, with_instrument
from ...model.stack import Stack, in_chunks
from ...units import UNITS
from ..containers.store import Store
from ..formats.description import Description
from ..options import Options, flag
from .frames import frame_source
from .geometry import exposures_of, only_array, read_table

# The wavelengths that a colour camera's channels see best.
_COLOURS = {"red": 620e-9, "green": 530e-9, "blue": 460e-9}


def has_leds(found: Description, options: Options) -> bool:
    return any(
        value is not None for value in (found.leds, options.leds, options.led_grid, options.led_height, options.na)
    )


def read_images(store: Store, found: Description, options: Options, dtype: np.dtype) -> tuple[Stack, Scan]:
    """The images, less the dark level and still unread."""
    names = ("led_height", "na", "magnification", "wavelength", "detector_pixel")
    told = {name: getattr(options, name) or getattr(found, name) for name in names}
    if lacking := [flag(name) for name, value in told.items() if value is None]:
        raise InputError(f"an LED array needs {', '.join(lacking)}")
    if options.bin or options.probe is not None or options.positions is not None or options.step:
        raise InputError("an LED array takes no --bin, --probe, --positions or --step")
    leds, shape = _leds(found, options), store.arrays[found.frames].shape if store.has(found.frames) else ()
    is_colour = len(shape) == 4 and shape[-1] in (3, 4)
    source = frame_source(store, found.frames, 2 + is_colour, len(leds), options.frame_axis)
    if source.count != len(leds):
        raise InputError(f"'{found.frames}' has {source.count} images, but there are LEDs for {len(leds)}")
    colour = min(_COLOURS, key=lambda name: abs(_COLOURS[name] - told["wavelength"]))
    found.notes += [f"the images are in colour, and only their {colour} channel was used"] * is_colour
    if (options.crop or 0) > min(field := source.detector[:2]):
        raise InputError(f"--crop {options.crop} does not fit images of shape {field}")
    part = [slice((side - (options.crop or side)) // 2, (side + (options.crop or side)) // 2) for side in field]
    chosen = np.sort(np.arange(len(leds))[options.frames or slice(None)])
    if not len(chosen):
        raise InputError(f"--frames picks none of the {len(leds)} images")
    dark, mask, flat = (_image(name, found, options, field)[*part] for name in ("dark", "mask", "flat"))

    def raw(some: np.ndarray) -> np.ndarray:
        chunks = (
            chunk[..., list(_COLOURS).index(colour)] if is_colour else chunk
            for chunk in source.chunks(chosen[some], dtype)
        )
        return np.concatenate([chunk[:, *part] for chunk in chunks])

    whole = Stack(raw, (len(chosen), *dark.shape), dtype)
    full = options.saturation or min(float(pile_up(np.nan_to_num(chunk))) for chunk in in_chunks(whole))
    full = full if options.saturation or full >= max(np.nanmax(chunk) for chunk in in_chunks(whole)) else math.inf
    gain = np.where(mask != 0, np.nan, np.median(flat) / flat if flat.any() else 1)
    level = float(np.nanmin((full - dark) * gain))
    scan = led_array(
        turned_positions(
            leds[chosen].reshape(-1, 2),
            0 if options.orientation == "auto" else int(options.orientation or 0),
            np.ones(2),
        ).reshape(leds[chosen].shape),
        height=told["led_height"],
        wavelength=told["wavelength"],
        na=told["na"],
        pixel_size=float(np.mean(told["detector_pixel"])) / told["magnification"],
        brightness=exposures_of(found, options, len(leds))[chosen],
        saturation=level if level < math.inf else None,
    )
    scan = with_instrument(
        scan, dataclasses.replace(known_instrument(scan), may_turn=options.orientation in (None, "auto"))
    )
    return Stack(lambda some: np.minimum((raw(some) - dark) * gain, level).astype(dtype), whole.shape, dtype), scan


def _image(
    name: str, found: Description, options: Options, field: tuple[int, ...]
) -> Float[np.ndarray, "rows columns"]:
    given = getattr(options, name)
    values = (
        np.asarray(0 if (own := getattr(found, name)) is None else own) if given is None else only_array(given, name)
    )
    if values.size > 1 and values.shape[-2:] != field:
        raise InputError(f"'{name}' has shape {values.shape}, but the images have {field}")
    return np.broadcast_to(values.reshape(-1, *(field if values.size > 1 else (1, 1))).mean(axis=0), field)


def _leds(found: Description, options: Options) -> Float[np.ndarray, "images *lit 2"]:
    if options.led_grid is not None:
        if options.led_pitch is None:
            raise InputError("--led-grid needs --led-pitch")
        return options.led_pitch * _grid(options.led_grid[0], options.led_grid[1], options.led_order or "rows")
    if options.leds is None:
        if found.leds is None:
            raise InputError("an LED array needs --leds FILE, or --led-grid and --led-pitch")
        return np.asarray(found.leds, float)
    table = read_table(options.leds, options, "leds", keeps_axes=True)
    if (unit := options.position_unit or table.unit) not in UNITS["length"]:
        raise InputError("the LEDs' places need a unit of length: give --position-unit, such as mm")
    found.notes += table.notes
    places: Any = table.positions[..., ::-1] if options.position_order == "xy" and not table.named else table.positions
    return UNITS["length"][unit] * places


def _grid(rows: int, columns: int, order: str) -> Float[np.ndarray, "leds 2"]:
    """About the middle. A spiral begins there, and goes right and then down. Its other senses are orientations."""
    cells: Any = np.moveaxis(np.indices((rows, columns)), 0, -1)
    if order == "snake":
        cells[1::2] = cells[1::2, ::-1]
    cells = cells.reshape(-1, 2)
    if order == "spiral":
        steps = np.repeat(1j ** np.arange(turns := 2 * max(rows, columns) + 2), 1 + np.arange(turns) // 2)
        path = np.round(np.cumsum(np.r_[0, steps]))
        path = np.c_[path.imag + (rows - 1) // 2, path.real + (columns - 1) // 2]
        cells = path[((path >= 0) & (path < (rows, columns))).all(axis=1)]
    return cells - (np.array([rows, columns]) - 1) / 2
