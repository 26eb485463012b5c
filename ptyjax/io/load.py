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
from jaxtyping import Complex, Inexact

from ..errors import InputError, naming
from ..machine import room_for_frames
from ..model.optics import aperture_probe, focused_probe
from ..model.scan import Scan
from ..model.stack import Stack, sample_of
from ..solvers.problem import pose
from .containers.store import open_store
from .dataset import Dataset
from .formats import describe
from .formats.description import Description
from .options import Options, parse
from .preparing.centre import centred_by_fit
from .preparing.frames import frame_source
from .preparing.geometry import Instrument, in_pixels, instrument, only_array, raster_positions, read_positions
from .preparing.orientation import best_orientation
from .preparing.reader import Reader
from .preparing.resample import Resampling

# The most frames, and the most pixels in a frame: 8,192 × 8,192.
_MOST = 2**26


def load(path: str | os.PathLike, **options: Any) -> Dataset:
    """Read a scan from a file of any known format, or from a folder of TIFF files.

    The options are the reading flags of `ptyjax reconstruct`, such as `energy="8keV"`, `detector_pixel="75um"` or
    `crop=128`. A quantity may also be a number, in metres, electronvolts, volts or radians. The frames of a large
    scan stay in the file, which is kept open for as long as they are in use.
    """
    path, given = Path(path), parse(options)
    with naming(path), np.errstate(all="ignore"):
        if given.orientation == "auto":
            return best_orientation(lambda code: _load(path, dataclasses.replace(given, orientation=code)))
        return _load(path, given)


def _load(path: Path, options: Options) -> Dataset:
    with contextlib.ExitStack() as files:
        # The processes of a run read the same file, and none gets far once the first has refused it.
        store = files.enter_context(open_store(path, verify=jax.process_index() == 0))
        found = describe(store, options)
        read_positions(store, found, options)
        listed = (
            len(found.positions) if found.positions is not None else options.raster and int(np.prod(options.raster))
        )
        source = frame_source(store, found.frames, found.axes, listed, options.frame_axis)
        dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
        if max(source.count, math.prod(source.detector)) > _MOST:
            raise InputError(
                f"'{found.frames}' has more than {_MOST:,} frames, or pixels in one: {store.arrays[found.frames].shape}"
            )
        raster_positions(found, options, source.scan_shape)
        chosen = np.sort(np.arange(source.count)[options.frames or slice(None)])
        if not len(chosen):
            raise InputError(f"--frames picks none of the {source.count} frames")
        reader = Reader(source, found, options, chosen, dtype)
        shape, resampling = reader.shape, reader.resampling

        known = instrument(found, options, reader.stored, reader.orientation >= 4)
        coarsening = np.ones(found.axes)
        if resampling is not None:
            coarsening *= resampling.factor if known.near_field else np.divide(resampling.stored, resampling.size)
        positions = in_pixels(found, known, coarsening)[chosen]
        known = dataclasses.replace(
            known,
            pixel_size=None if known.pixel_size is None else known.pixel_size * coarsening,
            detector_pixel=None if known.detector_pixel is None else known.detector_pixel * (options.bin or 1),
        )
        geometry: dict[str, Any] = {
            "periodic": found.periodic,
            "period": found.period,
            "propagator": known.propagator(),
            "pixel_size": known.pixel_size,
            "saturation": None if options.bin else options.saturation,
        }
        Scan(positions, **geometry)  # Refuses hopeless positions before the frames are read.
        probe = _probe(found, options, known, shape, resampling)
        stack = Stack(reader.read, (len(chosen), *shape), dtype)
        frames: Stack | np.ndarray
        if found.periodic or (stack.nbytes <= room_for_frames() and jax.process_count() == 1):
            seen = frames = stack[:]
        else:
            frames = stack.with_sample(reader.sample)
            seen = frames[sample_of(frames.shape)]
            weakref.finalize(reader, files.pop_all().close)
        stored = store.arrays[found.frames]

    bad = np.isnan(seen).all(axis=0)
    if not (seen > 0).any():
        raise InputError(f"'{found.frames}' is zero or masked everywhere: the scan is all dark")
    geometry["mask"] = bad if bad.any() else None
    centered = reader.centered or resampling is not None
    if reader.doubt:
        fitted = centred_by_fit(seen, probe, lambda guess: Scan(positions, centered=guess, **geometry))
        centered, note = fitted if fitted and resampling is None else (centered, reader.doubt)
        found.notes.append(note)
    scan = Scan(positions, centered=centered, **geometry)
    if probe is not None or not scan.periodic:
        jax.eval_shape(lambda y: pose(y, probe, scan), jax.ShapeDtypeStruct(frames.shape, dtype))
    origin = f"{found.format}, '{found.frames}': {stored.dtype} {stored.shape}"
    return Dataset(frames, probe, scan, found.truth, tuple(found.notes), origin, known)


def _probe(
    found: Description, options: Options, known: Instrument, shape: tuple[int, ...], resampling: Resampling | None
) -> Inexact[np.ndarray, "..."] | None:
    """The user's probe, or one from the optics, or the file's."""
    if options.semi_angle or options.aperture:
        if known.wavelength is None:
            raise InputError("a probe from the optics needs --energy, --voltage or --wavelength")
        build, pixel = focused_probe if options.semi_angle else aperture_probe, known.require_pixel_size("that probe")
        size: Any = shape
        return np.asarray(
            build(size, pixel, known.wavelength, options.semi_angle or options.aperture, options.defocus or 0.0)
        )
    if options.defocus is not None:
        raise InputError(
            "--defocus needs --semi-angle or --aperture; without a probe, the defocus is found from the data"
        )
    probe = found.probe if options.probe is None else only_array(Path(options.probe), "probe")
    if probe is None:
        return None
    while probe.ndim > found.axes and len(probe) == 1:
        probe = probe[0]
    if resampling is None or probe.shape[-found.axes :] == shape:
        return probe
    modes: Complex[np.ndarray, "modes *window"] = probe.reshape(-1, *probe.shape[-found.axes :])
    return resampling.probe(modes, known.near_field)
