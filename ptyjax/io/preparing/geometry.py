"""From what the file and the user say to positions in pixels, a pixel size and a propagator."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ...effects.reflection import Reflection
from ...effects.spectrum import Band, Lines, Spectrum
from ...errors import InputError, naming
from ...model.checks import as_array
from ...model.optics import electron_wavelength
from ...model.propagation import NearField
from ...units import PLANCK_EV_METRES, UNITS, as_incidence, unit_name
from ..containers.cells import is_number
from ..containers.opening import open_store
from ..containers.sources import note_source
from ..containers.store import Store, Unread, reading, unread
from ..containers.table import MOST_TABLE_BYTES, Table, parse_list, parse_table
from ..formats.description import Description, pairs
from ..options import Options
from .pairing import without_outliers

# Positions from physical units that are this close to a whole pixel are taken to be on it.
_SNAP = 1e-3
# No scan has a smaller step than this, in pixels.
_LEAST_STEP = 0.02
# An image lights this share of the detector. No far-field scan has steps of the second share of its window.
_FILLED = 0.1
_WIDEST_STEP = 0.6


def read_positions(store: Store, found: Description, options: Options) -> None:
    """Put the user's own list of positions into the description."""
    named = False
    if options.positions is not None:
        is_array = not isinstance(options.positions, str | os.PathLike)
        path = Path("" if is_array else options.positions)
        key = str(options.positions).strip("/")
        if not is_array and not path.exists() and store.has(key):
            unit = store.attribute(key, "units")
            table = store.read(key)
            found.positions = pairs(table.swapaxes(0, 1) if store.kind == "matlab" and table.ndim == 3 else table, key)
            found.position_unit = parse_unit(key, unit) if unit else None
        else:
            found.positions, named, found.position_unit, notes, found.gaps = read_table(options.positions, options)
            found.notes += notes
        if not named and options.position_order is None:
            found.notes.append(
                "the positions' columns have no names, and were taken as (row, column); see --position-order"
            )
    if found.positions is not None and options.position_order == "xy" and not named:
        found.positions = found.positions[:, ::-1]
    found.position_unit = options.position_unit or found.position_unit
    if options.step is not None:
        found.positions = None


def parse_unit(key: str, unit: str) -> str:
    """The short name of the unit of an array of positions."""
    if unit_name(unit) not in ("px", *UNITS["length"]):
        raise InputError(f"'{key}' has the unknown unit {unit!r}")
    return unit_name(unit)


def read_table(source: Any, options: Options, key: str = "positions", keeps_axes: bool = False) -> Table:
    """Pairs of numbers, from text, from a file of arrays, or from an array."""
    if isinstance(source, str | os.PathLike):
        with naming(path := Path(source)), reading():
            if path.exists() and (not path.is_file() or path.stat().st_size > MOST_TABLE_BYTES):
                raise InputError(f"is not a file of positions, of at most {MOST_TABLE_BYTES >> 20} MiB")
            content = note_source(path).read_bytes()
            if not content.startswith((b"\x93NUMPY", b"PK", b"\x89HDF", b"MATLAB")):
                return parse_table(content, options.position_columns)
    with naming(Path(source)) if isinstance(source, str | os.PathLike) else contextlib.nullcontext():
        values = only_array(source, key)
        return Table(values if keeps_axes and values.ndim == 3 else pairs(values, key), False, None)


def only_array(source: Any, key: str) -> np.ndarray:
    """A file's array of this name, or its only one; or the array that was given in its place."""
    return unread_array(source, key).read()


def unread_array(source: Any, key: str) -> Unread:
    """The same, with only its shape read so far."""
    if not isinstance(source, str | os.PathLike):
        as_array(source, key)  # It refuses what is no array of numbers.
        return unread(np.array(source))
    if key == "dark" and is_number(str(source)) and not Path(source).exists():
        return unread(np.array(float(str(source).replace(",", "."))))
    with naming(Path(source)), open_store(Path(source)) as store:
        name = next(iter(store.arrays)) if len(store.arrays) == 1 else key
        shape = store.shape(name)

    def read() -> np.ndarray:
        with naming(Path(source)), open_store(Path(source)) as store:
            return store.read(name)

    return Unread(shape, read)


def detector_map(name: str, found: Description, options: Options) -> Unread | None:
    """The user's mask, dark frame or flat field, or else the file's."""
    given = getattr(options, name)
    return getattr(found, name) if given is None else unread_array(given, name)


def exposures_of(found: Description, options: Options, count: int) -> Float[np.ndarray, " frames"]:
    """Relative to the shortest. A text has them in one row, or as the last number of each."""
    values = np.ones(count) if found.exposures is None else found.exposures
    if isinstance(options.exposures, str | os.PathLike) and Path(options.exposures).suffix in (".txt", ".csv", ".tsv"):
        with naming(Path(options.exposures)), reading():
            values = parse_list(note_source(Path(options.exposures)).read_bytes())
    elif options.exposures is not None:
        values = only_array(options.exposures, "exposures")
    if values.size != count or values.dtype.kind == "c" or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(
            f"'exposures' must hold a positive number for each of {count} frames, not {values.size} values"
        )
    return values.ravel() / values.min()


@dataclasses.dataclass(frozen=True)
class Setup:
    """The physical geometry, for the frames as they are stored. Any of it may be unknown."""

    wavelength: float | None
    distance: float | None
    detector_pixel: Float[np.ndarray, " axes"] | None
    pixel_size: Float[np.ndarray, " axes"] | None
    focus_distance: float | None
    near_field: bool
    electrons: bool
    reflection: Reflection | None = None
    spectrum: Spectrum | None = None

    def require_pixel_size(self, user: str) -> Float[np.ndarray, " axes"]:
        """The pixel size, or an error that names the flags that would give it."""
        if self.pixel_size is None:
            raise InputError(f"{user} needs the pixel size: give {self.lacking()}, or --pixel-size")
        return self.pixel_size

    def lacking(self) -> str:
        """The flags for what is not known."""
        needs = {
            "--energy (or --wavelength or --voltage)": self.wavelength,
            "--distance": self.distance,
            "--detector-pixel": self.detector_pixel,
        }
        return " and ".join(name for name, value in needs.items() if value is None)

    def propagator(self) -> NearField | None:
        """None stands for the far field."""
        if not self.near_field:
            return None
        assert self.wavelength and self.distance and self.detector_pixel is not None
        return NearField(self.wavelength, self.distance, self.detector_pixel, self.focus_distance)


def is_near_field(found: Description, options: Options) -> bool:
    """As the user says, or else the file."""
    return bool(options.focus_distance or (found.near_field if options.near_field is None else options.near_field))


def _lines(found: Description, options: Options) -> tuple[float, ...]:
    """A flag for the beam overrides the file's list."""
    return options.wavelengths or (
        () if options.energy or options.wavelength or options.bandwidth else found.wavelengths
    )


def _beam(found: Description, options: Options) -> tuple[float | None, bool]:
    """The wavelength, and whether it is that of electrons."""
    electrons = bool(found.electrons or found.voltage)
    if options.energy and electrons:
        found.notes.append("this is an electron microscope's file, so --energy was taken as --voltage")
    if volts := options.voltage or (electrons and options.energy):
        return electron_wavelength(volts), True
    if lines := _lines(found, options):
        return lines[len(lines) // 2], electrons
    if options.energy or options.wavelength or not found.voltage:
        return (
            PLANCK_EV_METRES / options.energy if options.energy else options.wavelength or found.wavelength,
            electrons,
        )
    return electron_wavelength(found.voltage), True


def instrument(found: Description, options: Options, detector: tuple[int, ...], transposed: bool) -> Setup:
    """In reflection the pixel is longer in the plane of incidence, as a shadow is."""
    known = _in_transmission(found, options, detector, transposed)
    if lines := _lines(found, options):
        known = dataclasses.replace(known, spectrum=Lines(wavelengths=lines))
    elif options.bandwidth:
        known = dataclasses.replace(known, spectrum=Band(bandwidth=options.bandwidth))
    incidence = found.incidence if options.incidence is None else options.incidence
    if (incidence or known.spectrum) and (known.near_field or known.electrons or len(detector) != 2):
        raise InputError("reflection and several wavelengths need 2-D frames of light or X-rays, in the far field")
    if not incidence:
        return known
    as_incidence(incidence, "the file's angle of incidence")
    if known.wavelength is None:
        raise InputError(f"reflection needs {known.lacking()}")
    axis = found.incidence_axis ^ (transposed and found.incidence is not None)
    pixel = known.require_pixel_size("reflection") / np.cos(incidence) ** (np.arange(2) == axis)
    return dataclasses.replace(known, pixel_size=pixel, reflection=Reflection(np.array(incidence), axis))


def _in_transmission(found: Description, options: Options, detector: tuple[int, ...], transposed: bool) -> Setup:
    """In the far field a pixel is λz / (N p), for N detector pixels of size p."""
    wavelength, electrons = _beam(found, options)
    distance = options.distance or found.distance
    pitch = options.detector_pixel or found.detector_pixel
    pitch = None if pitch is None else (pitch * np.ones(len(detector)))[:: -1 if transposed else 1]
    near = is_near_field(found, options)
    focus = options.focus_distance or (found.focus_distance if near else None)
    known = Setup(wavelength, distance, pitch, None, focus, near, electrons)
    if near:
        if pitch is None or distance is None or wavelength is None or options.pixel_size:
            raise InputError(f"the near field needs {known.lacking() or 'no --pixel-size: the geometry sets it'}")
        return dataclasses.replace(known, pixel_size=pitch / (1 + distance / (focus or np.inf)))
    angle = pitch / distance if pitch is not None and distance else found.pixel_angle
    frequency = angle / wavelength if angle is not None and wavelength else found.pixel_frequency
    frequency = None if frequency is None else (frequency * np.ones(len(detector)))
    frequency = (
        frequency[::-1] if frequency is not None and transposed and (pitch is None or not distance) else frequency
    )
    if options.pixel_angle:
        if wavelength is None:
            raise InputError("--pixel-angle needs --voltage, --energy or --wavelength")
        frequency = options.pixel_angle / wavelength
    elif options.pixel_size or (found.pixel_size is not None and not (options.distance or options.detector_pixel)):
        sizes = np.full(len(detector), options.pixel_size or found.pixel_size, float)
        return dataclasses.replace(known, pixel_size=sizes[:: -1 if transposed else 1])
    return known if frequency is None else dataclasses.replace(known, pixel_size=1 / (frequency * np.array(detector)))


def in_pixels(
    found: Description, known: Setup, coarsening: Float[np.ndarray, " axes"]
) -> Float[np.ndarray, "frames axes"]:
    """The positions, in pixels that are `coarsening` times those of the stored frames."""
    assert found.positions is not None
    positions = without_outliers(found.positions.astype(float), found.notes)
    unit = found.position_unit
    if unit is None and known.pixel_size is not None:
        raise InputError("the positions may be in pixels or in a length: give --position-unit, such as px or um")
    if unit is None:
        found.notes.append("the positions have no unit, and were taken as pixels; see --position-unit")
    if unit not in (None, "px"):
        # An offset in physical units has no meaning, and taking it out first keeps a whole-pixel scan whole.
        pixel = known.require_pixel_size(f"'positions' in {unit}")
        positions = (positions - positions.min(axis=0)) * UNITS["length"][str(unit)] / pixel
    span = np.ptp(positions, axis=0).max()
    if len(positions) > 3 and span < max(0.5, _LEAST_STEP * len(positions) ** 0.5):
        raise InputError(f"'positions' span only {span:.2g} pixels: check --position-unit and the geometry")
    return positions / coarsening if unit in (None, "px") else snapped(positions / coarsening)


def stage_positions(found: Description, known: Setup) -> Float[np.ndarray, "frames axes"] | None:
    """In metres, along the stage's own axes, which for a raster are its lines. None if no length is known."""
    unit = found.position_unit
    if found.positions is None or (unit in (None, "px") and known.pixel_size is None):
        return None
    stated = without_outliers(found.positions.astype(float), []) if found.cells is None else found.cells * found.step
    return stated * (known.pixel_size if unit in (None, "px") else UNITS["length"][str(unit)])


def require_far_field(
    mean: Float[np.ndarray, "*detector"],
    windows: Float[np.ndarray, "frames axes"],
    found: Description,
    options: Options,
    known: Setup,
) -> None:
    """Refuse frames that look like images, if in the far field their positions, given in windows, would not overlap."""
    is_assumed = not known.near_field and options.near_field is None and known.distance is not None
    if not is_assumed or known.electrons or found.position_unit in (None, "px") or len(windows) < 2:
        return
    typical = np.sum(mean.clip(0) ** 2) / mean.clip(0).sum()
    step = np.prod(np.ptp(windows, axis=0)) ** (1 / mean.ndim) / len(windows) ** (1 / mean.ndim)
    if np.mean(mean > typical / 4) > _FILLED and step > _WIDEST_STEP:
        raise InputError(
            "the frames look like images in the near field: the beam is wide, and in the far field they would "
            "hardly overlap. Give --focus-distance for a cone beam, or --near-field for a parallel one; "
            "--no-near-field insists on the far field"
        )


def snapped(positions: Float[np.ndarray, "frames axes"]) -> Float[np.ndarray, "frames axes"]:
    """From zero up, and on a whole pixel where they nearly are."""
    positions = positions - positions.min(axis=0)
    return np.where(np.abs(positions - positions.round()) < _SNAP, positions.round(), positions)
