"""From a file of images, and what is said of their LEDs, to frames and a scan."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from ...data.stack import Stack, in_chunks, sample_of
from ...diagnostics.patterns import cell_efficiency
from ...diagnostics.survey import pile_up
from ...errors import InputError
from ...instruments.leds.building import led_array
from ...instruments.orientation import turned_positions
from ...model.scan import Scan, known_instrument, with_instrument
from ...units import UNITS
from ..containers.store import Store, Stored, in_memory, unread
from ..formats.description import Description
from ..options import Options, flag
from .floor import find_floor
from .frames import frame_source
from .geometry import detector_map, exposures_of, read_table
from .response import linearising

# The wavelengths that a colour camera's channels see best.
_COLOURS = {"red": 620e-9, "green": 530e-9, "blue": 460e-9}
# Three colours, and perhaps a transparency.
_CHANNELS = (3, 4)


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
    leds = _leds(found, options)
    colour = min(_COLOURS, key=lambda name: abs(_COLOURS[name] - told["wavelength"]))
    channel = list(_COLOURS).index(colour)
    if (grey := _in_grey(store, found.frames, len(leds), channel)) is not None:
        store = dataclasses.replace(store, arrays={found.frames: grey})
        found.notes.append(f"the images are in colour, and only their {colour} channel was used")
    source = frame_source(store, found.frames, 2, len(leds), options.frame_axis)
    if source.count != len(leds):
        raise InputError(f"'{found.frames}' has {source.count} images, but there are LEDs for {len(leds)}")
    if (options.crop or 0) > min(field := source.detector):
        raise InputError(f"--crop {options.crop} does not fit images of shape {field}")
    part = [slice((side - (options.crop or side)) // 2, (side + (options.crop or side)) // 2) for side in field]
    chosen = np.sort(np.arange(len(leds))[options.frames or slice(None)])
    if not len(chosen):
        raise InputError(f"--frames picks none of the {len(leds)} images")
    dark, mask, flat = (_image(name, found, options, field, channel)[*part] for name in ("dark", "mask", "flat"))

    curve = linearising(
        options.response,
        source.stored_type,
        lambda: np.concatenate([*source.chunks(chosen[sample_of((len(chosen), *field))], dtype)]),
    )
    dark = curve(dark)

    def raw(some: np.ndarray) -> np.ndarray:
        return curve(np.concatenate([chunk[:, *part] for chunk in source.chunks(chosen[some], dtype)]))

    whole = Stack(raw, (len(chosen), *dark.shape), dtype)
    piles, peaks, sums = zip(
        *((pile_up(c), c.max(), c.sum(axis=0)) for c in map(np.nan_to_num, in_chunks(whole))), strict=True
    )
    full = options.saturation or (float(min(piles)) if min(piles) >= max(peaks) else math.inf)
    gain = np.where(mask != 0, np.nan, np.median(flat) / flat if flat.any() else 1)
    efficiency = None if options.mend is False else cell_efficiency((np.sum(sums, axis=0) / len(chosen) - dark) * gain)
    if efficiency is not None:
        gain = gain / efficiency
        what = "the dim ones were masked" if np.isnan(efficiency).any() else "that was divided out"
        found.notes.append(f"the camera's pixels differ in a cell of 2 x 2, as behind a colour filter; {what}")
    floor = None if options.mend is False or dark.any() else find_floor(whole[sample_of(whole.shape)])
    if floor is not None:
        height = f"{floor.height:.3g} above the camera's offset"
        found.notes.append(f"the images were clipped at zero, {height}; zeros were taken as upper bounds")
    level = float(np.nanmin((full - dark) * gain))
    orientation = 0 if options.orientation == "auto" else int(options.orientation or 0)
    scan = led_array(
        turned_positions(
            leds[chosen].reshape(-1, 2),
            orientation,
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
        scan,
        dataclasses.replace(
            known_instrument(scan), may_turn=options.orientation in (None, "auto"), orientation=orientation
        ),
    )

    def corrected(some: np.ndarray) -> np.ndarray:
        images = raw(some) if floor is None else floor.restored(raw(some))
        return np.minimum((images - dark) * gain, level).astype(dtype)

    return Stack(corrected, whole.shape, dtype), scan


class _Channel:
    """An array-like of one colour of an array that has several along an axis."""

    def __init__(self, whole: Stored, axis: int, channel: int) -> None:
        self._whole = whole
        self._axis = axis
        self._channel = channel
        self.shape = whole.shape[:axis] + whole.shape[axis + 1 :]
        self.dtype = whole.dtype

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray:
        full = [*index, *[slice(None)] * (len(self.shape) - len(index))]
        full.insert(self._axis, self._channel)
        return self._whole.source()[tuple(full)]


def _in_grey(store: Store, key: str, count: int, channel: int) -> Stored | None:
    """One channel of so many images in colour, wherever the axis of colours is; or None if they are not in colour."""

    def holds_images(shape: tuple[int, ...]) -> bool:
        return len(shape) > 2 and count in (math.prod(shape[:-2]), math.prod(shape[2:]))

    shape = store.shape(key)
    if holds_images(shape):
        return None
    is_plainly_colour = len(shape) == 4 and shape[-1] in _CHANNELS  # Then a wrong count of images is reported as such.
    axis = _colour_axis(shape, holds_images)
    if axis is None and not is_plainly_colour:
        return None
    return in_memory(_Channel(store.arrays[key], 3 if axis is None else axis, channel))


def _colour_axis(shape: tuple[int, ...], fits: Callable[[tuple[int, ...]], bool]) -> int | None:
    """The last axis that could hold colours, and without which the shape fits."""
    axes = [axis for axis, side in enumerate(shape) if side in _CHANNELS and fits(shape[:axis] + shape[axis + 1 :])]
    return max(axes, default=None)


def _image(
    name: str, found: Description, options: Options, field: tuple[int, ...], channel: int
) -> Float[np.ndarray, "rows columns"]:
    stored = detector_map(name, found, options) or unread(np.zeros(()))
    if math.prod(stored.shape) > 1 and stored.shape[-2:] != field:
        axis = _colour_axis(stored.shape, lambda shape: shape[-2:] == field)
        if axis is None:
            raise InputError(f"'{name}' has shape {stored.shape}, but the images have {field}")
        values = stored.read().take(channel, axis)
    else:
        values = stored.read()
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
        raise InputError("the LEDs' positions need a unit of length: give --position-unit, such as mm")
    found.notes += table.notes
    led_positions: Any = (
        table.positions[..., ::-1] if options.position_order == "xy" and not table.named else table.positions
    )
    return UNITS["length"][unit] * led_positions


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
