"""From any file to a `Dataset`: recognise it, settle its geometry, read its frames, and find its probe."""

import contextlib
import dataclasses
import math
import os
import weakref
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..data.stack import Stack, as_stack, sample_of
from ..errors import InputError, naming
from ..instruments.beamline.beamline import Beamline
from ..instruments.stem.stem import Stem
from ..machine import room_for_frames
from ..model.scan import Scan, with_instrument
from ..solvers.problem import pose
from .containers.opening import open_store
from .containers.sources import recording_sources
from .containers.store import Store
from .dataset import Dataset
from .formats import describe
from .formats.angles import angle_of
from .formats.description import MOST_IN_A_FRAME, Description
from .options import parse
from .preparing.centre import centred_by_fit
from .preparing.frames import frame_source, with_repeats_added
from .preparing.geometry import (
    Setup,
    in_pixels,
    instrument,
    read_positions,
    require_far_field,
    snapped,
    stage_positions,
)
from .preparing.leds import has_leds, read_images
from .preparing.mending import Read, Reading, better_pairing, better_response, first_frames, in_step, middle_of_field
from .preparing.microscope import calibration_of, can_be_calibrated, changed, with_pixel_from_disc
from .preparing.orientation import best_orientation
from .preparing.pairing import pair_up
from .preparing.probe import first_probe, vacuum_frame
from .preparing.reader import Reader


def load(path: str | os.PathLike, **options: Any) -> Dataset:
    """Read a scan from a file of any known format, or from a folder with a file for each frame.

    The options are the reading flags of `ptyjax reconstruct`, such as `energy="8keV"`, `detector_pixel="75um"` or
    `crop=128`. A quantity may also be a number, in metres, electronvolts, volts or radians. The frames of a large
    scan stay in the file, which is kept open for as long as they are in use.
    """
    path = Path(path)
    given = parse(options)

    def in_orientation(code: int) -> Dataset:
        return _load(path, Reading(dataclasses.replace(given, orientation=code)), is_searched=True)

    with naming(path), np.errstate(all="ignore"), recording_sources() as sources:
        searches = given.orientation == "auto" and not (given.led_height or given.na)
        data = best_orientation(in_orientation) if searches else _load(path, Reading(given))
    stated = {name: "an array" if np.size(v) > 4 else v for name, v in options.items() if v is not None}
    return dataclasses.replace(data, _path=str(path.resolve()), _sources=sources, _options=str(stated))


def _load(path: Path, reading: Reading, is_searched: bool = False, may_mend: bool = True) -> Dataset:
    """The scan in this reading, or in a better one that its frames suggest."""

    def read(other: Reading) -> Dataset:
        return _load(path, other, is_searched, may_mend=False)

    options = reading.options
    with contextlib.ExitStack() as files:
        # The processes of a run read the same file, and none gets far once the first has refused it.
        store = files.enter_context(open_store(path, verify=jax.process_index() == 0))
        found = describe(store, options)
        found.notes += store.notes
        if reading.note:
            found.notes.append(reading.note)
        read_again = read if may_mend and options.mend is not False else None
        if has_leds(found, options):
            return _led_images(store, found, reading, read_again, files)
        return _scanned(store, found, reading, read_again, files, is_searched)


def _led_images(
    store: Store, found: Description, reading: Reading, read_again: Read | None, files: contextlib.ExitStack
) -> Dataset:
    stack, scan = read_images(store, found, reading.options, _real_type())
    images = _kept(stack, stack, files)
    if read_again and (
        better := better_response(as_stack(images), reading, middle_of_field(images.shape[1:]), read_again)
    ):
        return read_again(better)
    return Dataset(images, None, scan, None, tuple(found.notes), _origin(store, found))


def _scanned(
    store: Store,
    found: Description,
    reading: Reading,
    read_again: Read | None,
    files: contextlib.ExitStack,
    is_searched: bool,
) -> Dataset:
    options = reading.options
    reader = _reader(store, found, reading)
    angle = angle_of(found, reader.chosen)
    stated = instrument(found, options, reader.stored, reader.orientation >= 4)
    stated = with_pixel_from_disc(stated, found, options, reader.centred_mean)
    known = reader.after_resampling(stated)
    vacuum = vacuum_frame(options, reader)
    calibrates = can_be_calibrated(found, options, known)
    if not calibrates:
        positions = in_pixels(found, stated, reader.coarsening(known.near_field))
        require_far_field(reader.centred_mean, positions / reader.shape, found, options, known)
        _scan(positions, found, reader, known)  # Refuses hopeless positions before the frames are read.
        probe = first_probe(found, options, known, reader.shape, reader.resampling, vacuum)
    stack = Stack(reader.read, (len(reader.chosen), *reader.shape), reader.dtype)
    frames = stack[:] if found.periodic else _kept(stack, reader, files)
    if isinstance(frames, Stack):
        frames = frames.with_sample(reader.sample)
    seen = frames if isinstance(frames, np.ndarray) else frames[sample_of(frames.shape)]
    if not (seen > 0).any():
        raise InputError(f"'{found.frames}' is zero or masked everywhere: the scan is all dark")
    if read_again and not found.periodic:
        better = better_pairing(as_stack(frames), reader.chosen, found, reading, read_again)
        if better := better or better_response(as_stack(frames), reading, first_frames(reader.chosen), read_again):
            return read_again(better)

    bad = np.isnan(seen).all(axis=0)
    centered = reader.centered or reader.resampling is not None
    is_from_optics = bool(options.semi_angle or options.aperture)
    kind: Beamline | Stem = Beamline(
        is_oriented=options.orientation is not None,
        is_searched=is_searched,
        orientation=reader.orientation,
        electrons=known.electrons,
        trusts_probe=not is_from_optics,
        reflection=known.reflection,
        spectrum=known.spectrum,
    )
    if calibrates:
        assert found.cells is not None
        centred = frames if centered else changed(frames, lambda some: np.fft.fftshift(some, (1, 2)))
        calibration = calibration_of(centred, found.cells, found, options, known, vacuum)
        if calibration.mirrored:
            frames = changed(frames, lambda some: some.swapaxes(1, 2))
            bad = bad.T
        known = dataclasses.replace(known, pixel_size=calibration.pixel_size)
        kind = Stem(calibration)
        positions = snapped(kind.positions())
        probe = kind.probe(frames.shape[1:])[0]

    def scan_if(centered: bool) -> Scan:
        return _scan(positions, found, reader, known, centered=centered, mask=bad if bad.any() else None)

    if reader.warning:
        fitted = centred_by_fit(seen, probe, scan_if) if found.periodic else None
        centered, note = fitted or (centered, reader.warning)
        found.notes.append(note)
    scan = with_instrument(scan_if(centered), kind)
    if probe is not None or not scan.periodic:
        jax.eval_shape(lambda y: pose(y, probe, scan), jax.ShapeDtypeStruct(frames.shape, reader.dtype))
    later = None if isinstance(frames, np.ndarray) else reader.notes
    notes = (*found.notes, *reader.notes())
    stage = stage_positions(found, known if calibrates else stated)
    return Dataset(frames, probe, scan, found.truth, notes, _origin(store, found), stage, angle, known, later)


def _real_type() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def _kept(frames: Stack, owner: object, files: contextlib.ExitStack) -> Stack | np.ndarray:
    """The frames in memory if there is room. Otherwise their files stay open for as long as the owner lives."""
    if frames.nbytes <= room_for_frames() and jax.process_count() == 1:
        return frames[:]
    weakref.finalize(owner, files.pop_all().close)
    return frames


def _origin(store: Store, found: Description) -> str:
    return f"{found.format}, '{found.frames}': {store.arrays[found.frames].dtype} {store.arrays[found.frames].shape}"


def _reader(store: Store, found: Description, reading: Reading) -> Reader:
    """Settle the positions, and which frames go with them."""
    options = reading.options
    read_positions(store, found, options)
    listed = len(found.positions) if found.positions is not None else options.raster and int(np.prod(options.raster))
    source = frame_source(store, found.frames, found.axes, listed, options.frame_axis or found.frame_axis)
    if max(source.count, math.prod(source.detector)) > MOST_IN_A_FRAME:
        shape = store.arrays[found.frames].shape
        raise InputError(f"'{found.frames}' has more than {MOST_IN_A_FRAME:,} frames, or pixels in one: {shape}")
    if listed != source.count:
        source = with_repeats_added(source, found.notes)
    if store.kind == "matlab" and found.positions is not None:  # A table's rows follow MATLAB's own order.
        source = dataclasses.replace(source, scan_shape=source.scan_shape[::-1], backwards=True)
    chosen = pair_up(found, options, source.scan_shape)
    if reading.offset:
        chosen = in_step(found, chosen, reading.offset)
    return Reader(source, found, options, chosen, _real_type())


def _scan(positions: np.ndarray, found: Description, reader: Reader, known: Setup, **layout: Any) -> Scan:
    return Scan(
        positions,
        periodic=found.periodic,
        period=found.period,
        propagator=known.propagator(),
        pixel_size=known.pixel_size,
        wavelength=known.wavelength,
        saturation=reader.saturation if reader.shares is None else None,
        **layout,
    )
