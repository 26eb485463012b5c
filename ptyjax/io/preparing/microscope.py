"""Calibrating a 4D-STEM scan as it is read."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int

from ...data.stack import Stack
from ...instruments.stem.calibration import Stated, calibrate_frames
from ...instruments.stem.microscope import Calibration
from ..formats.description import Description
from ..options import Options
from .geometry import Setup


def can_be_calibrated(found: Description, options: Options, known: Setup) -> bool:
    """Whether this is a raster of a known step, under a focused electron beam of a known angle."""
    focused = options.semi_angle or (found.semi_angle and options.probe is None and not options.aperture)
    raster = found.cells is not None and found.position_unit == "m"
    return bool(focused and raster and known.electrons and known.wavelength and not known.near_field)


def calibration_of(
    frames: Stack | np.ndarray,
    cells: Int[np.ndarray, "frames 2"],
    found: Description,
    options: Options,
    known: Setup,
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
    return calibrate_frames(frames, cells, stated, found.notes)


def changed(frames: Stack | np.ndarray, change: Callable[[np.ndarray], np.ndarray]) -> Stack | np.ndarray:
    """Frames that are still unread stay so."""
    if isinstance(frames, np.ndarray):
        return np.ascontiguousarray(change(frames))
    shape = change(np.empty((1, *frames.shape[1:]), bool)).shape[1:]
    return Stack(lambda some: change(frames.read(some)), (len(frames), *shape), frames.dtype)
