"""A beam that is reflected from the specimen's surface, onto a detector that faces it."""

import dataclasses
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from ..model.effect import Effect, Entries, Setting, Waves, array_field
from ..model.propagation import FarField
from ..model.scan import Scan
from ..numerics.arrays import Values, is_concrete, namespace
from ..numerics.elementary import divide, fill_gaps, frequency_grid, sqrt
from ..numerics.interpolation import interpolated
from ..units import as_incidence

# A straightened pixel counts as measured unless it takes more than this share from one that was not.
_MOST_OF_A_GAP = 0.15


class Reflection(Effect):
    """The object lies in the surface, which is tilted against the detector, so the far field is bent on it.

    The scan needs a wavelength, and a pixel size that is 1 / cos(incidence) times longer along `axis` than it would be
    in transmission. The pixel stays as it is while the angle is refined.
    """

    incidence: Float[Values, ""] = array_field(0.0)
    """From the surface's normal, in radians. It is positive if the detector's pixels count towards the surface."""
    axis: int = eqx.field(static=True, default=1)
    """That of the frames which lies in the plane of incidence."""
    detector_span: Float[Values, " 2"] = array_field()
    """Each side of the detector over its distance. By default both spans follow from the scan and the first angle."""
    grid_span: Float[Values, " 2"] = array_field()
    """The range of the directions' sines that the object's far field spans, which is the wavelength over its pixel."""

    held = ("detector_span", "grid_span")
    delicate = ("incidence",)

    def on_frames(self, frames: Float[Values, "frames rows columns"]) -> Float[Array, "frames rows columns"]:
        """In the plane of incidence first, and then across it. Square roots ring less at a bright edge than counts."""
        xp = namespace(self, frames)
        along = self.axis
        across = 1 - along
        shares = _shares(frames.shape[1:], frames.dtype)
        forward = shares[along] * self.detector_span[along]
        sideways = shares[across] * self.detector_span[across]
        points_a_sine = np.array(frames.shape[1:], frames.dtype) / self.grid_span
        sine = xp.sin(self.incidence)
        cosine = xp.cos(self.incidence)

        # The length of the ray that reaches each column of the detector from each row of the far field.
        length = xp.sqrt((1 + forward**2) / xp.maximum(1 - (shares[across] * self.grid_span[across]) ** 2, 0.01))
        places = ((sine + forward * cosine) / length - sine) * points_a_sine[along]
        seen = interpolated(xp.moveaxis(sqrt(frames), 0, 2), places, along)
        length = xp.sqrt(1 + forward**2 + sideways**2)
        seen = interpolated(seen, sideways / length * points_a_sine[across], across)

        return xp.moveaxis(seen, 2, 0) ** 2 * self._areas(frames.shape[1:], frames.dtype)

    def straightened(
        self, frames: Float[np.ndarray, "frames rows columns"]
    ) -> Float[np.ndarray, "frames rows columns"]:
        """The inverse, for counts. It has NaN where the detector does not reach, or where its pixel has NaN."""
        along = self.axis
        across = 1 - along
        shape = frames.shape[1:]
        shares = _shares(shape, frames.dtype)
        sine = np.sin(self.incidence)
        cosine = np.cos(self.incidence)
        points_a_slope = np.divide(shape, self.detector_span)

        # Each point of the far field is a direction: in the surface, across the plane of incidence, and out of it.
        ahead = sine + shares[along] * self.grid_span[along]
        aside = shares[across] * self.grid_span[across]
        outward = sqrt(1 - ahead**2 - aside**2)
        depth = np.maximum(ahead * sine + outward * cosine, 0.01)
        forward = (ahead * cosine - outward * sine) / depth * points_a_slope[along]
        tangent = aside / np.sqrt(np.maximum(1 - aside**2, 0.01))
        sideways = tangent * np.hypot(1, shares[along] * self.detector_span[along]) * points_a_slope[across]

        def resampled(images: np.ndarray) -> np.ndarray:
            turned = np.ascontiguousarray(np.moveaxis(images, 0, 2), frames.dtype)
            halfway = interpolated(turned, sideways.astype(frames.dtype), across)
            return np.asarray(interpolated(halfway, forward.astype(frames.dtype), along)).transpose(2, 0, 1)

        has_gaps = np.isnan(frames).any()
        counts = divide(fill_gaps(frames, 2) if has_gaps else frames, self._areas(shape, frames.dtype))
        roots = resampled(np.sign(counts) * np.sqrt(abs(counts)))
        is_unseen = (outward == 0) | (abs(forward + 0.5) > shape[along] / 2)
        is_unseen |= abs(aside / depth * points_a_slope[across] + 0.5) > shape[across] / 2
        if has_gaps:
            is_unseen = is_unseen | (abs(resampled(np.isnan(frames))) > _MOST_OF_A_GAP)
        # Only a frame whose read noise has gone below zero stays below it. In another, such a root merely rings.
        signs = np.where((frames < 0).any(axis=(1, 2), keepdims=True), np.sign(roots), 1)
        return np.where(is_unseen, np.nan, signs * roots**2)

    def _areas(self, shape: tuple[int, ...], dtype: np.dtype) -> Float[Values, "rows columns"]:
        """How many points of the far field each of the detector's pixels spans."""
        xp = namespace(self)
        slopes = [share * span for share, span in zip(_shares(shape, dtype), self.detector_span, strict=True)]
        facing = xp.maximum(xp.cos(self.incidence) - slopes[self.axis] * xp.sin(self.incidence), 0)
        return (
            facing / (1 + slopes[0] ** 2 + slopes[1] ** 2) ** 2 * xp.prod(self.detector_span / self.grid_span)
        ).astype(dtype)

    def on_prepare(self, setting: Setting) -> Self:
        scan = setting.scan
        if is_concrete(self.incidence):
            as_incidence(float(self.incidence), "'incidence'")
        if scan.wavelength is None or scan.pixel_size is None or setting.mean.ndim != 2:
            raise InputError("reflection needs 2-D frames, and a scan with a wavelength and a pixel size")
        if not isinstance(scan.propagator, FarField):
            raise InputError("reflection needs frames in the far field")
        return self.on_scan(scan)

    def on_scan(self, scan: Scan) -> Self:
        """With each span that it lacks, as this scan and the angle give it."""
        assert scan.wavelength is not None and scan.pixel_size is not None
        grid = self.grid_span if self.grid_span.size else scan.wavelength / scan.pixel_size
        foreshortening = namespace(self).cos(self.incidence) ** (np.arange(2) == self.axis)
        detector = self.detector_span if self.detector_span.size else grid / foreshortening
        return dataclasses.replace(self, grid_span=grid, detector_span=detector)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return self.entries(), waves

    def entries(self) -> Entries:
        """What a result keeps of it."""
        fields = {name: getattr(self, name) for name in ("incidence", *self.held)} | {"axis": np.array(self.axis)}
        return {f"Reflection.{name}": values for name, values in fields.items()}

    def on_report(self, waves: Waves) -> str:
        lines = ("rows", "columns")[self.axis]
        return f"reflection, with {lines} that count {'towards' if self.incidence > 0 else 'away from'} the surface"

    @staticmethod
    def saved_in(entries: Entries) -> "Reflection":
        """The inverse of `entries`."""
        fields = {name: entries[f"Reflection.{name}"] for name in ("incidence", *Reflection.held)}
        return Reflection(axis=int(entries["Reflection.axis"]), **fields)


def _shares(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Float[np.ndarray, "rows columns"], ...]:
    """Each pixel's distance from zero frequency along the two axes, as a share of the side."""
    return np.broadcast_arrays(*frequency_grid(shape, dtype))
