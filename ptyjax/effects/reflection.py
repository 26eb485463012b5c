"""A beam that is reflected from the specimen's surface, onto a detector that faces it."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..errors import InputError
from ..model.effect import Effect, Entries, Setting, Waves, array_field
from ..model.propagation import FarField
from ..numerics.arrays import Values, is_concrete, namespace
from ..numerics.elementary import sqrt
from ..numerics.interpolation import interpolated
from ..units import as_incidence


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
    """Each side of the detector over its distance. By default it follows from the scan and the first angle."""
    grid_span: Float[Values, " 2"] = array_field()
    """The range of the directions' sines that the object's far field spans, which is the wavelength over its pixel."""

    held = ("detector_span", "grid_span")
    delicate = ("incidence",)

    def on_frames(self, frames: Float[Array, "frames rows columns"]) -> Float[Array, "frames rows columns"]:
        """In the plane of incidence first, and then across it. Square roots ring less at a bright edge than counts."""
        along = self.axis
        across = 1 - along
        shares = np.meshgrid(*(np.fft.fftfreq(side).astype(frames.dtype) for side in frames.shape[1:]), indexing="ij")
        forward = shares[along] * self.detector_span[along]
        sideways = shares[across] * self.detector_span[across]
        points_a_sine = np.array(frames.shape[1:], frames.dtype) / self.grid_span
        sine = jnp.sin(self.incidence)
        cosine = jnp.cos(self.incidence)

        # The length of the ray that reaches each column of the detector from each row of the far field.
        length = jnp.sqrt((1 + forward**2) / jnp.maximum(1 - (shares[across] * self.grid_span[across]) ** 2, 0.01))
        places = ((sine + forward * cosine) / length - sine) * points_a_sine[along]
        seen = interpolated(jnp.moveaxis(sqrt(frames), 0, 2), places, along)
        length = jnp.sqrt(1 + forward**2 + sideways**2)
        seen = interpolated(seen, sideways / length * points_a_sine[across], across)

        area = jnp.maximum(cosine - forward * sine, 0) / length**4 * jnp.prod(self.detector_span / self.grid_span)
        return jnp.moveaxis(seen, 2, 0) ** 2 * area

    def on_prepare(self, setting: Setting) -> Self:
        scan = setting.scan
        if is_concrete(self.incidence):
            as_incidence(float(self.incidence), "'incidence'")
        if scan.wavelength is None or scan.pixel_size is None or setting.mean.ndim != 2:
            raise InputError("reflection needs 2-D frames, and a scan with a wavelength and a pixel size")
        if not isinstance(scan.propagator, FarField):
            raise InputError("reflection needs frames in the far field")
        grid = scan.wavelength / scan.pixel_size
        detector = grid / namespace(self).cos(self.incidence) ** (np.arange(2) == self.axis)
        return dataclasses.replace(
            self, grid_span=grid, detector_span=self.detector_span if self.detector_span.size else detector
        )

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        fields = {name: getattr(self, name) for name in ("incidence", *self.held)} | {"axis": np.array(self.axis)}
        return {f"Reflection.{name}": values for name, values in fields.items()}, waves

    def on_report(self, waves: Waves) -> str:
        lines = ("rows", "columns")[self.axis]
        return f"reflection, with {lines} that count {'towards' if self.incidence > 0 else 'away from'} the surface"

    @staticmethod
    def saved_in(entries: Entries) -> "Reflection":
        """The inverse of `on_save`."""
        fields = {name: entries[f"Reflection.{name}"] for name in ("incidence", *Reflection.held)}
        return Reflection(axis=int(entries["Reflection.axis"]), **fields)
