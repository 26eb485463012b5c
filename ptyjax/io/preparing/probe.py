"""The first probe: the user's, one from the optics, or the file's, brought to the scan's pixel and window."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Inexact

from ...errors import InputError, naming
from ...model.optics import aperture_probe, focused_probe, resampled
from ...units import format_length
from ..containers.opening import open_store
from ..formats.description import Description, optional, stored_probe
from ..options import Options
from .geometry import Setup, only_array
from .reader import Reader
from .resample import Resampling

# Pixels that differ by less than this share are the same.
_SAME = 2e-3


@dataclasses.dataclass(frozen=True)
class Earlier:
    """A probe, and if it is a result's, the pixel and the frames that it was found with."""

    probe: Inexact[np.ndarray, "..."]
    pixel_size: Float[np.ndarray, " axes"] | None = None
    detector: tuple[int, ...] | None = None


def vacuum_frame(options: Options, reader: Reader) -> Float[np.ndarray, "*detector"] | None:
    """Beside a semi-angle, --probe is a frame with no specimen, or several. It shows the aperture, and is centred."""
    if options.probe is None or not options.semi_angle:
        return None
    frames = _read(options.probe).probe
    stored = reader.source.detector
    if frames.dtype.kind == "c" or frames.shape[-len(stored) :] != stored:
        raise InputError(
            f"with --semi-angle, --probe must be a real frame of shape {stored} with no specimen, not {frames.dtype} "
            f"{frames.shape}: for a probe's wave, give only one of --probe and --semi-angle"
        )
    frame = np.fmax(reader.as_read(frames.reshape(-1, *stored).mean(axis=0)), 0).astype(float)
    if not frame.any():
        raise InputError("the frame of --probe is all dark")
    return frame


def first_probe(
    found: Description,
    options: Options,
    known: Setup,
    shape: tuple[int, ...],
    resampling: Resampling | None,
    vacuum: Float[np.ndarray, "*detector"] | None,
) -> Inexact[np.ndarray, "..."] | None:
    """For frames of this shape, which may have been resampled."""
    if options.semi_angle or options.aperture:
        if known.wavelength is None:
            raise InputError("a probe from the optics needs --energy, --voltage or --wavelength")
        build = focused_probe if options.semi_angle else aperture_probe
        pixel = known.require_pixel_size("that probe")
        size: Any = shape
        ideal = np.asarray(
            build(size, pixel, known.wavelength, options.semi_angle or options.aperture, options.defocus or 0.0)
        )
        if vacuum is None:
            return ideal
        phase = np.angle(np.fft.fftn(np.fft.ifftshift(ideal)))
        return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(vacuum) ** 0.5 * np.exp(1j * phase), norm="ortho"))
    if options.defocus is not None:
        raise InputError(
            "--defocus needs --semi-angle or --aperture; without a probe, the defocus is found from the data"
        )
    if options.probe is None and found.probe is None:
        return None
    given = Earlier(found.probe) if options.probe is None else _read(options.probe)  # type: ignore[arg-type]
    stored = shape if resampling is None else resampling.stored
    probe = given.probe if given.detector else _modes_first(given.probe, stored)
    while probe.ndim > found.axes and len(probe) == 1:
        probe = probe[0]
    window = probe.shape[-found.axes :]
    modes = probe.reshape(-1, *window)
    if given.detector and len(window) == len(given.detector) == len(shape):
        as_stored = (
            resampling is not None and window == stored and (given.pixel_size is None or known.pixel_size is None)
        )
        if (
            not as_stored
            and (fitted := to_scan(dataclasses.replace(given, probe=modes), known.pixel_size, shape, found.notes))
            is not modes
        ):
            return fitted
    return probe if resampling is None or window == shape else resampling.probe(modes, known.near_field)


def _read(source: Any) -> Earlier:
    if not isinstance(source, str | os.PathLike):
        return Earlier(only_array(source, "probe"))
    with naming(Path(source)), open_store(Path(source)) as store:
        named = [key for key in store.arrays if key.rsplit("/", 1)[-1].lower() in ("probe", "probes", "illumination")]
        key = min(named, key=len) if named else next(iter(store.arrays)) if len(store.arrays) == 1 else "probe"
        if not {"format_version", "detector"} <= set(store.arrays):
            store.shape(key)  # It must be there.
            return Earlier(np.asarray(stored_probe(store, key)))
        return Earlier(store.read(key), optional(store, "pixel_size"), tuple(store.read("detector").tolist()))


def _modes_first(probe: Inexact[np.ndarray, "..."], frame: tuple[int, ...]) -> Inexact[np.ndarray, "..."]:
    """MATLAB lists modes after the window, and fold_slice then the probe's variations, with its mean first."""
    if len(frame) != 2 or probe.ndim not in (3, 4) or probe.shape[-2:] == frame:
        return probe
    if probe.shape[:2] == frame or max(probe.shape[2:]) < min(probe.shape[:2]):
        return np.moveaxis(probe if probe.ndim == 3 else probe[..., 0], -1, 0)
    return probe


def to_scan(
    earlier: Earlier, pixel_size: Float[np.ndarray, " axes"] | None, shape: tuple[int, ...], notes: list[str]
) -> Complex[np.ndarray, "modes *window"]:
    """The same beam on this pixel and window. It is the very array if neither differs."""
    probe = earlier.probe
    window = earlier.probe.shape[1:]
    unknown = earlier.pixel_size is None or pixel_size is None
    zooms = np.ones(len(shape)) if unknown else pixel_size / earlier.pixel_size  # type: ignore[operator]
    if np.abs(zooms - 1).max() < _SAME and (window == shape or (earlier.detector == shape and window < shape)):
        return probe
    pixels = "; its pixel was taken to be the same"
    if not unknown:
        before, after = (format_length(np.max(p)) for p in (earlier.pixel_size, pixel_size) if p is not None)
        pixels = f", and from a pixel of {before} to {after}"
    notes.append(f"the probe was resampled from a window of {window} to {shape}{pixels}")
    return resampled(probe, zooms, shape)
