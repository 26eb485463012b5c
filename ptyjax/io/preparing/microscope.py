"""Calibrating a 4D-STEM scan as it is read."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from ...data.stack import Stack
from ...instruments.stem.calibration import Stated, calibrate_frames
from ...instruments.stem.disc import find_disc
from ...instruments.stem.microscope import Calibration
from ...units import format_length
from ..formats.description import Description
from ..options import Options
from .geometry import Setup


def can_be_calibrated(found: Description, options: Options, known: Setup) -> bool:
    """Whether this is a raster of a known step, under a focused electron beam of a known angle."""
    focused = options.semi_angle or (found.semi_angle and options.probe is None and not options.aperture)
    raster = found.cells is not None and found.position_unit == "m"
    return bool(focused and raster and known.electrons and known.wavelength and not known.near_field)


def with_pixel_from_disc(
    stated: Setup, found: Description, options: Options, mean: Float[np.ndarray, "*detector"]
) -> Setup:
    """Positions that are no raster cannot be calibrated, but the bright disc still shows the pixel."""
    angle = options.semi_angle or found.semi_angle
    if stated.pixel_size is not None or found.cells is not None or not (angle and stated.wavelength) or mean.ndim != 2:
        return stated
    if (disc := find_disc(mean)) is None:
        return stated
    pixel = disc.radii.mean() * stated.wavelength / angle / np.array(mean.shape)
    found.notes.append(f"the bright disc shows a pixel of {format_length(pixel.mean())}; see --pixel-size")
    return dataclasses.replace(stated, pixel_size=pixel)


def calibration_of(
    frames: Stack | np.ndarray,
    cells: Int[np.ndarray, "frames 2"],
    found: Description,
    options: Options,
    known: Setup,
    vacuum: Float[np.ndarray, "rows columns"] | None,
) -> Calibration:
    """For centred frames. A flag is obeyed, and what the file states is kept unless they plainly contradict it."""
    may_mirror = options.orientation is None and not found.orientation
    angle = options.semi_angle or found.semi_angle
    assert known.wavelength and found.step and angle
    flags = {
        "pixel_size": options.pixel_size or options.pixel_angle or options.distance or options.detector_pixel,
        "rotation": options.rotation,
        "defocus": options.defocus,
        "orientation": options.orientation,
    }
    by_flag = tuple(name for name, value in flags.items() if value is not None)
    step = float(np.exp(np.log(found.step).mean()))
    stated = Stated(
        known.wavelength, angle, step, known.pixel_size, found.rotation, options.defocus, may_mirror, by_flag
    )
    stated = stated._replace(aspect=np.ones(2) * found.step / step)
    calibration = calibrate_frames(frames, cells, stated, found.notes)
    if vacuum is None:
        return calibration
    aperture = np.sqrt(vacuum / vacuum.max())
    return dataclasses.replace(calibration, _aperture=aperture.T if calibration.mirrored else aperture)


def changed(frames: Stack | np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> Stack | np.ndarray:
    """Frames that are still unread stay so."""
    if isinstance(frames, np.ndarray):
        return np.ascontiguousarray(change(frames))
    shape = change(np.empty((1, *frames.shape[1:]), bool)).shape[1:]
    return Stack(lambda some: change(frames.read(some)), (len(frames), *shape), frames.dtype)
