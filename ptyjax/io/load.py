"""From any file to a `Dataset`: recognise it, settle its geometry, read its frames, and find its probe."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact

from ..errors import InputError, naming
from ..model.optics import aperture_probe, focused_probe
from ..model.scan import Scan
from ..solvers.problem import pose
from .centre import centred_by_fit, centred_by_light
from .dataset import Dataset
from .formats import describe
from .formats.description import Description
from .frames import FrameSource, find_faults, frame_source
from .geometry import Instrument, in_pixels, instrument, only_array, raster_positions, read_positions
from .options import Options, parse
from .orientation import best_orientation
from .resample import Resampling, orient, plan_resampling
from .store import open_store, require_size

# Faults and the beam's centre are found from about this many pixels, of frames spread over the scan.
_SAMPLE_PIXELS = 2**22
# The most frames, and the most pixels in a frame: 8,192 × 8,192.
_MOST = 2**26


def load(path: str | os.PathLike, **options: Any) -> Dataset:
    """Read a scan from a file of any known format, or from a folder of TIFF files.

    The options are the reading flags of `ptyjax reconstruct`, such as `energy="8keV"`, `detector_pixel="75um"` or
    `crop=128`. A quantity may also be a number, in metres, electronvolts, volts or radians.
    """
    path, given = Path(path), parse(options)
    with naming(path), np.errstate(all="ignore"):
        if given.orientation == "auto":
            return best_orientation(lambda code: _load(path, dataclasses.replace(given, orientation=code)))
        return _load(path, given)


def _load(path: Path, options: Options) -> Dataset:
    with open_store(path) as store:
        found = describe(store, options)
        read_positions(store, found, options)
        listed = (
            len(found.positions) if found.positions is not None else options.raster and int(np.prod(options.raster))
        )
        source = frame_source(store, found.frames, found.axes, listed, options.frame_axis)
        dtype = np.dtype(float if jax.config.read("jax_enable_x64") else np.float32)
        if max(source.count, math.prod(source.detector)) > _MOST:
            raise InputError(
                f"'{found.frames}' has more than {_MOST:,} frames, or pixels in one: {store.arrays[found.frames].shape}"
            )
        raster_positions(found, options, source.scan_shape)
        chosen = np.sort(np.arange(source.count)[options.frames or slice(None)])
        if not len(chosen):
            raise InputError(f"--frames picks none of the {source.count} frames")
        reader = _Reader(source, found, options, chosen, dtype)
        shape, resampling = reader.shape, reader.resampling
        require_size(f"'{found.frames}'", (len(chosen), *shape), dtype, ": use --crop, --bin or --frames")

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
        frames = reader.read()
        stored = store.arrays[found.frames]

    bad = np.isnan(frames).all(axis=0)
    if not (frames > 0).any():
        raise InputError(f"'{found.frames}' is zero or masked everywhere: the scan is all dark")
    geometry["mask"] = bad if bad.any() else None
    centered = reader.centered or resampling is not None
    if reader.doubt:
        fitted = centred_by_fit(frames, probe, lambda guess: Scan(positions, centered=guess, **geometry))
        centered, note = fitted if fitted and resampling is None else (centered, reader.doubt)
        found.notes.append(note)
    scan = Scan(positions, centered=centered, **geometry)
    if probe is not None or not scan.periodic:
        jax.eval_shape(lambda y: pose(y, probe, scan), jax.ShapeDtypeStruct(frames.shape, dtype))
    origin = f"{found.format}, '{found.frames}': {stored.dtype} {stored.shape}"
    return Dataset(frames, probe, scan, found.truth, tuple(found.notes), origin, known)


class _Reader:
    """Looks at a sample of the frames to decide what is done to all: mark, subtract the dark, turn, and resample."""

    def __init__(
        self, source: FrameSource, found: Description, options: Options, chosen: np.ndarray, dtype: np.dtype
    ) -> None:
        self.source, self.chosen, self.dtype, self.dark = source, chosen, dtype, found.dark
        self.orientation = found.orientation if options.orientation is None else int(options.orientation)
        if self.orientation and found.axes != 2:
            raise InputError("--orientation needs frames with two axes")
        mask = found.mask if options.mask is None else np.squeeze(only_array(Path(options.mask), "mask"))
        for name, values in (("mask", mask), ("data_dark", found.dark)):
            if values is not None and values.shape != source.detector:
                raise InputError(f"'{name}' has shape {values.shape}, but the frames have {source.detector}")
        if mask is not None and mask.all():
            raise InputError("'mask' marks every pixel as bad: it must be true on the bad pixels only")

        few = chosen[:: max(1, len(chosen) // max(8, _SAMPLE_PIXELS // int(np.prod(source.detector))))]
        sample = np.concatenate(list(source.chunks(few, dtype)))
        self.faults = find_faults(sample)
        self.bad = self.faults.dead | (False if mask is None else mask != 0)
        light = np.maximum(np.nan_to_num(sample), 0).mean(axis=0) * ~self.faults.dead
        if mask is not None and np.mean(mask != 0) > 0.5 and light[mask != 0].sum() > 0.9 * light.sum():
            raise InputError(
                "'mask' hides most pixels and nearly all the light: it must be true on the bad pixels only"
            )
        if extra := int(np.sum(self.faults.dead & (True if mask is None else mask == 0))):
            found.notes.append(f"{extra} pixel(s) hold a dead pixel's mark in every frame, and were masked")
        if found.dark is not None:
            found.notes.append("the file's dark frame was subtracted")

        mean = np.nan_to_num(self._clean(sample)).mean(axis=0)
        near = bool(options.near_field or options.focus_distance)
        centered = True if near else found.centered if options.centered is None else options.centered
        self.centered, self.doubt = centred_by_light(mean) if centered is None else (centered, "")
        self.stored, self.resampling = mean.shape, None
        if options.crop or options.bin:
            if found.periodic:
                raise InputError(
                    "--crop and --bin change the object's pixel or the window, which a periodic scan fixes"
                )
            self.resampling = plan_resampling(self._centre(mean[None])[0], options.crop, options.bin, near)
        self.shape = self.stored if self.resampling is None else self.resampling.shape

    def _clean(self, frames: Float[np.ndarray, "n *stored"]) -> Float[np.ndarray, "n *turned"]:
        frames[:, self.bad] = np.nan
        if self.faults.minus_one:
            frames[frames == -1] = np.nan
        return orient(frames if self.dark is None else frames - self.dark.astype(frames.dtype), self.orientation)

    def _centre(self, frames: Float[np.ndarray, "n *turned"]) -> Float[np.ndarray, "n *turned"]:
        return frames if self.centered else np.fft.fftshift(frames, tuple(range(1, frames.ndim)))

    def read(self) -> Float[np.ndarray, "frames *detector"]:
        frames, done = np.empty((len(self.chosen), *self.shape), self.dtype), 0
        for chunk in map(self._clean, self.source.chunks(self.chosen, self.dtype)):
            frames[done : done + len(chunk)] = self.resampling.frames(self._centre(chunk)) if self.resampling else chunk
            done += len(chunk)
        return frames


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
