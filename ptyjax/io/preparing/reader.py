"""What is done to frames as they are read."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from ...data.stack import sample_of
from ...diagnostics.patterns import find_gaps, find_widths, split_pixels
from ...diagnostics.survey import pile_up
from ...errors import InputError
from ..formats.description import Description
from ..options import Options
from .ceiling import Ceiling, ceiling_of
from .centre import centred_by_counts
from .frames import FrameSource, find_faults, has_wrapped
from .geometry import Setup, detector_map, exposures_of, is_near_field
from .mishaps import rows_of_counts, screen_for
from .resample import orient, plan_resampling
from .response import linearising

# Frames that are to be cropped or binned may be huge as stored, so as few as this may serve to inspect them.
_FEWEST_WHOLE = 8
# A pixel with less than this share of the usual efficiency is dead.
_LEAST_EFFICIENCY = 0.05


class Reader:
    """Looks at a sample of the frames to decide what is done to all: mark, correct, turn, screen and resample."""

    def __init__(
        self, source: FrameSource, found: Description, options: Options, chosen: np.ndarray, dtype: np.dtype
    ) -> None:
        self.source = source
        self.chosen = chosen
        self.dtype = dtype
        self.orientation = found.orientation if options.orientation is None else int(options.orientation)
        if self.orientation and found.axes != 2:
            raise InputError("--orientation needs frames with two axes")
        whole = (len(chosen), *source.detector)
        shrinks = options.crop or options.bin
        few = sample_of(whole, _FEWEST_WHOLE) if shrinks else sample_of(whole)
        sample = np.concatenate(list(source.chunks(chosen[few], dtype)))
        self.rows = slice(None) if found.periodic else rows_of_counts(sample)
        if cut := source.detector[0] - len(sample[0, self.rows]):
            found.notes.append(
                f"the {'first' if self.rows.start else 'last'} {cut} row(s) of a frame hold no counts, and were cut"
            )
        self.wraps = has_wrapped(sample, source.stored_type)
        if self.wraps:
            found.notes.append("the brightest counts have overflowed a signed type, and were taken as unsigned")
        self.curve = linearising(options.response, source.stored_type, lambda: sample)
        self._mark(self._linear(sample[:, self.rows]), found, options)
        self.widths: list[np.ndarray] | None = None
        sample = self._split_seams(self._clean(sample), found, options)
        assert found.positions is not None
        self.screen = None if found.periodic else screen_for(sample, found.positions, self._unscreened)
        if self.screen:
            self.screen(sample, few)
        exposures = exposures_of(found, options, source.count)[chosen]
        self.shares = (np.median(exposures) / exposures).astype(dtype) if np.ptp(exposures) else None
        """The factor on each frame that makes up for its exposure."""
        self.sample = None if shrinks or self.shares is not None else sample
        """The frames of `sample_of` as `read` would give them, if they are those that were looked at."""
        mean = np.nan_to_num(sample).mean(axis=0)
        near = is_near_field(found, options)
        centered = True if near else found.centered if options.centered is None else options.centered
        self.centered, self.warning = centred_by_counts(mean) if centered is None else (centered, "")
        self.stored = mean.shape
        self.centred_mean = self._centre(mean[None])[0]
        self.resampling = None
        if shrinks:
            if found.periodic:
                raise InputError(
                    "--crop and --bin change the object's pixel or the window, which a periodic scan fixes"
                )
            self.resampling = plan_resampling(self.centred_mean, options.crop, options.bin, near)
        self.shape = self.stored if self.resampling is None else self.resampling.shape

    def coarsening(self, near_field: bool) -> Float[np.ndarray, " axes"]:
        """The object's pixel, over what it would be for the frames as they are stored."""
        if self.resampling is None:
            return np.ones(len(self.shape))
        plan = self.resampling
        return np.full(len(self.shape), plan.factor) if near_field else np.divide(plan.stored, plan.size)

    def after_resampling(self, known: Setup) -> Setup:
        """The geometry of the frames as they are read."""
        factor = 1 if self.resampling is None else self.resampling.factor
        return dataclasses.replace(
            known,
            pixel_size=None if known.pixel_size is None else known.pixel_size * self.coarsening(known.near_field),
            detector_pixel=None if known.detector_pixel is None else known.detector_pixel * factor,
        )

    def _map(self, name: str, found: Description, options: Options) -> np.ndarray | None:
        """The mask, dark frame or flat field: the mean of as many as there are."""
        stored = detector_map(name, found, options)
        if stored is None:
            return None
        whole = self.source.detector
        kept = np.empty(whole, bool)[self.rows].shape
        if not stored.shape:
            return np.full(kept, stored.read().real, self.dtype)
        lists_last = stored.shape[:-1] == whole != stored.shape[1:]
        squeezed = tuple(side for side in stored.shape if side != 1)
        candidates = [whole] if lists_last else [stored.shape[-len(whole) :], squeezed[-len(whole) :]]
        shape = next((shape for shape in candidates if shape in (whole, kept)), None)
        if shape is None or 0 in stored.shape:
            raise InputError(f"'{name}' has shape {stored.shape}, but the frames have {whole}")
        values = np.moveaxis(stored.read(), -1, 0) if lists_last else stored.read()
        values = values != 0 if name == "mask" else values.real
        mean = values.reshape(-1, *shape).mean(axis=0).astype(self.dtype)
        return mean if shape == kept else mean[self.rows]

    def _mark(self, sample: Float[np.ndarray, "n *stored"], found: Description, options: Options) -> None:
        """Settle the bad pixels, the dark frame and the flat field."""
        mask, self.dark, flat = (self._map(name, found, options) for name in ("mask", "dark", "flat"))
        masked = np.zeros(sample.shape[1:], bool) if mask is None else mask != 0
        if masked.all():
            raise InputError("'mask' marks every pixel as bad: it must be true on the bad pixels only")
        self.dark = None if self.dark is None else self.curve(self.dark)
        self.faults = find_faults(sample)
        self.gain = None
        self.bad = self.faults.dead | masked
        if masked.mean() > 0.5:
            total_counts = np.maximum(np.nan_to_num(sample), 0).mean(axis=0) * ~self.faults.dead
            if total_counts[masked].sum() > 0.9 * total_counts.sum():
                raise InputError(
                    "'mask' hides most pixels and nearly all the light: it must be true on the bad pixels only"
                )
        if extra := int(np.sum(self.faults.dead & ~masked)):
            found.notes.append(f"{extra} pixel(s) hold a dead pixel's mark in every frame, and were masked")
        if not found.periodic and (gaps := find_gaps(sample) & ~self.bad).any():
            found.notes.append(
                f"{gaps.sum()} pixel(s) are zero in every frame though light falls beside them, and were masked"
            )
            self.bad = self.bad | gaps
        if self.dark is not None:
            found.notes.append(
                "the dark frame was subtracted" if options.dark is not None else "the file's dark frame was subtracted"
            )
        if flat is not None:
            works = np.isfinite(flat) & (flat > 0)
            if works.mean() < 0.5:
                raise InputError("'flat' must hold each pixel's efficiency, but most of its values are not positive")
            flat = flat / np.median(flat[works])
            self.bad = self.bad | ~works | (flat < _LEAST_EFFICIENCY)
            self.gain = 1 / flat
            found.notes.append("the frames were divided by the flat field")
        self.ceiling = None
        self.saturation = options.saturation
        if self.dark is not None or flat is not None or options.bin:
            raw = options.saturation or float(pile_up(np.where(self.bad | np.isnan(sample), 0, sample)))
            if raw < np.inf:
                self.ceiling = ceiling_of(raw, sample, self._corrected(np.where(self.bad, np.nan, raw)))
                self.ceiling = Ceiling(raw, np.nan) if options.bin else self.ceiling
                self.saturation = None if options.bin else self.ceiling.level

    def _split_seams(self, sample: np.ndarray, found: Description, options: Options) -> np.ndarray:
        """A probe that is given shows that the frames have the right shape already."""
        if (
            options.mend is False
            or found.axes != 2
            or found.periodic
            or found.probe is not None
            or options.probe is not None
        ):
            return sample
        widths = find_widths(sample)
        if not (count := sum(int(np.sum(own > 1)) for own in widths)):
            return sample
        found.notes.append(
            f"{count} line(s) of pixels at the seams of the detector are wider than the rest, and were split"
        )
        self.widths = widths
        return split_pixels(sample, widths)

    def _linear(self, frames: Float[np.ndarray, "*frames"]) -> Float[np.ndarray, "*frames"]:
        if self.wraps:  # Small negative values are marks.
            top = np.iinfo(self.source.stored_type).max
            frames = np.where(frames < -top / 64, frames + 2.0 * (top + 1), frames)
        return self.curve(frames).astype(self.dtype, copy=False)

    def _corrected(self, frames: Float[np.ndarray, "*frames"]) -> Float[np.ndarray, "*frames"]:
        frames = frames if self.dark is None else frames - self.dark
        return frames if self.gain is None else frames * self.gain

    def _clean(self, frames: Float[np.ndarray, "n *stored"]) -> Float[np.ndarray, "n *turned"]:
        frames = self._linear(frames[:, self.rows])
        if self.bad.any():
            frames[:, self.bad] = np.nan
        if self.faults.minus_one:
            frames[frames == -1] = np.nan
        corrected = self._corrected(frames)
        if self.ceiling:
            corrected = self.ceiling(corrected, frames >= self.ceiling.raw)
        turned = orient(corrected, self.orientation)
        return turned if self.widths is None else split_pixels(turned, self.widths)

    def _unscreened(self, some: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n *turned"]:
        return self._clean(np.concatenate(list(self.source.chunks(self.chosen[some], self.dtype))))

    def as_read(self, frame: Float[np.ndarray, "*stored"]) -> Float[np.ndarray, "*detector"]:
        """Another frame of the same detector, corrected and resampled like the scan's, and centred."""
        cleaned = self._centre(self._clean(frame[None].astype(self.dtype)))
        return (self.resampling.frames(cleaned) if self.resampling else cleaned)[0]

    def notes(self) -> list[str]:
        """On the mishaps in the frames that have been read so far."""
        return self.screen.notes() if self.screen else []

    def _centre(self, frames: Float[np.ndarray, "n *turned"]) -> Float[np.ndarray, "n *turned"]:
        return frames if self.centered else np.fft.fftshift(frames, tuple(range(1, frames.ndim)))

    def read(self, some: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n *detector"]:
        """Those of the chosen frames that have these rising numbers among them."""
        frames = np.empty((len(some), *self.shape), self.dtype)
        done = 0
        for chunk in map(self._clean, self.source.chunks(self.chosen[some], self.dtype)):
            if self.screen:
                self.screen(chunk, some[done : done + len(chunk)])
            frames[done : done + len(chunk)] = self.resampling.frames(self._centre(chunk)) if self.resampling else chunk
            done += len(chunk)
        if self.shares is None:
            return frames
        frames[frames >= (self.saturation or np.inf)] = np.nan  # Each frame would have a ceiling of its own.
        return (frames.T * self.shares[some]).T
