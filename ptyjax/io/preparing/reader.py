"""What is done to frames as they are read."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ...model.stack import sample_of
from ..formats.description import Description
from ..options import Options
from .centre import centred_by_light
from .frames import FrameSource, find_faults
from .geometry import Instrument, only_array
from .resample import orient, plan_resampling

# Frames that are to be cropped or binned may be huge as stored, so as few as this may serve to judge them.
_FEWEST_WHOLE = 8


class Reader:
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

        whole, shrinks = (len(chosen), *source.detector), options.crop or options.bin
        few = sample_of(whole, _FEWEST_WHOLE) if shrinks else sample_of(whole)
        sample = np.concatenate(list(source.chunks(chosen[few], dtype)))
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

        sample = self._clean(sample)
        self.sample = None if shrinks else sample
        """The frames of `sample_of` as `read` would give them, if they are those that were looked at."""
        mean = np.nan_to_num(sample).mean(axis=0)
        near = bool(options.near_field or options.focus_distance)
        centered = True if near else found.centered if options.centered is None else options.centered
        self.centered, self.doubt = centred_by_light(mean) if centered is None else (centered, "")
        self.stored, self.resampling = mean.shape, None
        if shrinks:
            if found.periodic:
                raise InputError(
                    "--crop and --bin change the object's pixel or the window, which a periodic scan fixes"
                )
            self.resampling = plan_resampling(self._centre(mean[None])[0], options.crop, options.bin, near)
        self.shape = self.stored if self.resampling is None else self.resampling.shape

    def coarsening(self, near_field: bool) -> Float[np.ndarray, " axes"]:
        """The object's pixel, over what it would be for the frames as they are stored."""
        if self.resampling is None:
            return np.ones(len(self.shape))
        plan = self.resampling
        return np.full(len(self.shape), plan.factor) if near_field else np.divide(plan.stored, plan.size)

    def after_resampling(self, known: Instrument) -> Instrument:
        """The geometry of the frames as they are read."""
        factor = 1 if self.resampling is None else self.resampling.factor
        return dataclasses.replace(
            known,
            pixel_size=None if known.pixel_size is None else known.pixel_size * self.coarsening(known.near_field),
            detector_pixel=None if known.detector_pixel is None else known.detector_pixel * factor,
        )

    def _clean(self, frames: Float[np.ndarray, "n *stored"]) -> Float[np.ndarray, "n *turned"]:
        frames[:, self.bad] = np.nan
        if self.faults.minus_one:
            frames[frames == -1] = np.nan
        return orient(frames if self.dark is None else frames - self.dark.astype(frames.dtype), self.orientation)

    def _centre(self, frames: Float[np.ndarray, "n *turned"]) -> Float[np.ndarray, "n *turned"]:
        return frames if self.centered else np.fft.fftshift(frames, tuple(range(1, frames.ndim)))

    def read(self, some: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n *detector"]:
        """Those of the chosen frames that have these rising numbers among them."""
        frames, done = np.empty((len(some), *self.shape), self.dtype), 0
        for chunk in map(self._clean, self.source.chunks(self.chosen[some], self.dtype)):
            frames[done : done + len(chunk)] = self.resampling.frames(self._centre(chunk)) if self.resampling else chunk
            done += len(chunk)
        return frames
