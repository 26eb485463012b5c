"""An experiment, in the units of its instrument."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..errors import InputError
from ..model.checks import per_axis
from ..model.optics import electron_wavelength
from ..model.pupil import smooth_disc
from ..model.scan import Scan
from ..numerics.arrays import is_concrete
from ..numerics.elementary import abs2, cis, frequency_grid, norm, sqrt
from ..units import PLANCK_EV_METRES, parse_quantity

# What a design may vary, and the kind of each.
PARAMETERS = {
    "defocus": "length",
    "step": "length",
    "semi_angle": "angle",
    "astigmatism": "length",
    "coma": "length",
    "spherical": "length",
}
_POSITIVE = ("energy", "wavelength", "pixel_size", "semi_angle", "step", "dose", "field")
_GOLDEN_ANGLE = math.pi * (3 - 5**0.5)
_MOST_FRAMES = 2**20
# The width of a disc's rim, in detector pixels.
_RIM = 2 / 3


def as_quantity(name: str, value: Any, kind: str) -> Any:
    """A number in SI units. One that is being differentiated stays as it is."""
    if not is_concrete(value):
        return value
    if not isinstance(value, str) and (np.ndim(value) or np.asarray(value).dtype.kind not in "uif"):
        raise InputError(f"'{name}' must be a number, not {value!r}")
    number = parse_quantity(value, kind, f"'{name}'")
    if name in _POSITIVE and number <= 0:
        raise InputError(f"'{name}' must be positive, not {value}")
    return np.asarray(number)


class Experiment(eqx.Module):
    """A focused beam on a far-field detector. Quantities are numbers in SI units, or text such as "25mrad".

    Args:
        detector: Its side in pixels, or both. The probe's window has the same shape.
        pixel_size: The object's pixel, which the detector's width sets.
        semi_angle: Of the aperture.
        step: The root of the area that each frame has to itself.
        dose: The electrons or photons on each unit of area, such as "4000/A2".
        voltage: For electrons. For light give `energy` or `wavelength`.
        field: The side of the scanned area. By default, the width of the window.
        defocus: As for `focused_probe`.
        astigmatism: C₁₂, along the rows. `coma` is C₂₁, along the rows, and `spherical` is C₃.
        spiral: Whether the frames lie on a spiral, and not on a raster.
        mask: True for the pixels of a centred frame that are bad, or behind a beamstop.
        pupil: The beam's centred spectrum at this semi-angle, less the aberrations. By default a disc.
        phase_plate: Phases at a square grid of points across the aperture. They are joined smoothly.
    """

    wavelength: Float[Any, ""]
    pixel_size: Float[Any, ""]
    semi_angle: Float[Any, ""]
    step: Float[Any, ""]
    dose: Float[Any, ""]
    field: Float[Any, ""]
    defocus: Float[Any, ""]
    astigmatism: Float[Any, ""]
    coma: Float[Any, ""]
    spherical: Float[Any, ""]
    mask: Bool[Any, "rows columns"]
    pupil: Complex[Any, "rows columns"] | None
    phase_plate: Float[Any, "points points"] | None
    voltage: Float[Any, ""] | None
    _pupil_angle: Float[Any, ""]
    detector: tuple[int, ...] = eqx.field(static=True)
    spiral: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        detector: int | tuple[int, ...],
        pixel_size: Any,
        semi_angle: Any,
        step: Any,
        dose: Any,
        voltage: Any = None,
        energy: Any = None,
        wavelength: Any = None,
        field: Any = None,
        defocus: Any = 0.0,
        astigmatism: Any = 0.0,
        coma: Any = 0.0,
        spherical: Any = 0.0,
        spiral: bool = False,
        mask: Any = None,
        pupil: Any = None,
        phase_plate: Any = None,
    ) -> None:
        if sum(beam is not None for beam in (voltage, energy, wavelength)) != 1:
            raise InputError("give the beam by exactly one of 'voltage', 'energy' and 'wavelength'")
        self.voltage = None if voltage is None else as_quantity("voltage", voltage, "voltage")
        if self.voltage is not None:
            wavelength = electron_wavelength(self.voltage)
        elif energy is not None:
            wavelength = PLANCK_EV_METRES / as_quantity("energy", energy, "energy")
        self.detector = per_axis("detector", detector, 2)
        self.spiral = bool(spiral)
        self.wavelength = as_quantity("wavelength", wavelength, "length")
        self.pixel_size = as_quantity("pixel_size", pixel_size, "length")
        self.semi_angle = self._pupil_angle = as_quantity("semi_angle", semi_angle, "angle")
        self.step = as_quantity("step", step, "length")
        self.dose = as_quantity("dose", dose, "dose")
        self.field = as_quantity("field", self.pixel_size * max(self.detector) if field is None else field, "length")
        lengths = {"defocus": defocus, "astigmatism": astigmatism, "coma": coma, "spherical": spherical}
        for name, value in lengths.items():
            setattr(self, name, as_quantity(name, value, "length"))
        self.mask = np.zeros(self.detector, bool) if mask is None else np.asarray(mask) != 0
        self.pupil = None if pupil is None else jnp.asarray(pupil) + 0j
        self.phase_plate = None if phase_plate is None else jnp.asarray(phase_plate, float)
        self._require_shapes()

    def _require_shapes(self) -> None:
        if min(self.detector) < 8:
            raise InputError(f"'detector' must have at least 8 pixels a side, not {self.detector}")
        for name in ("mask", "pupil"):
            if (value := getattr(self, name)) is not None and value.shape != self.detector:
                raise InputError(f"'{name}' has shape {value.shape}, but the detector has {self.detector}")
        if self.mask.all():
            raise InputError("'mask' marks every pixel as bad: it must be true on the bad pixels only")
        if (plate := self.phase_plate) is not None and (plate.ndim != 2 or not 2 <= len(plate) == plate.shape[1]):
            raise InputError(f"'phase_plate' must be a square of two points a side or more, not {plate.shape}")

    def replace(self, **changes: Any) -> "Experiment":
        """With other values of the dose, the phase plate, or whatever else a design may vary."""
        kinds = PARAMETERS | {"dose": "dose", "field": "length"}
        if unknown := set(changes) - {*kinds, "phase_plate"}:
            raise InputError(f"'{unknown.pop()}' cannot be varied: choose from {', '.join(kinds)}, phase_plate")
        if changes.get("phase_plate") is not None:
            changes["phase_plate"] = jnp.asarray(changes["phase_plate"], float)
        changed = object.__new__(Experiment)
        for name in (field.name for field in dataclasses.fields(self)):
            value = changes.get(name, getattr(self, name))
            is_new = name in changes and name in kinds
            object.__setattr__(changed, name, as_quantity(name, value, kinds[name]) if is_new else value)
        return changed

    def probe(self) -> Complex[Array, "rows columns"]:
        """With unit norm. It is differentiable in every parameter."""
        probe = jnp.fft.fftshift(jnp.fft.ifft2(self._aperture() * cis(self._phase(*self._angles()))))
        return probe / norm(probe)

    def scan(self) -> Scan:
        """The frames' positions, for `measure` and `reconstruct`."""
        side = float(self.field / self.step)
        step = float(self.step / self.pixel_size)
        if side**2 > _MOST_FRAMES:
            raise InputError(f"'field' over 'step' gives {side**2:.3g} frames, too many to simulate: check their units")
        n = np.arange(max(round(side**2), 1))
        spiral = np.sqrt(n / np.pi)[:, None] * np.c_[np.sin(_GOLDEN_ANGLE * n), np.cos(_GOLDEN_ANGLE * n)]
        cells = spiral if self.spiral else np.indices((max(round(side), 1),) * 2).reshape(2, -1).T
        positions = step * (cells - cells.min(axis=0))
        mask = self.mask if self.mask.any() else None
        return Scan(positions, centered=True, mask=mask, pixel_size=self.pixel_size, wavelength=self.wavelength)

    def _angles(self) -> tuple[Float[Array, "rows 1"], Float[Array, "1 columns"]]:
        """Of each detector pixel, zero frequency first, in units of the semi-angle."""
        rows, columns = (k / self._reach() for k in frequency_grid(self.detector, float))
        return rows, columns

    def _reach(self) -> Float[Array, ""]:
        """The aperture's radius, in cycles a pixel."""
        return self.semi_angle * (self.pixel_size / self.wavelength)

    def _aperture(self) -> Complex[Array, "rows columns"]:
        rows, columns = self._angles()
        if self.pupil is None:  # The rim is about a pixel wide, and smooth, so that its derivative is too.
            edge = _RIM / (self._reach() * min(self.detector))
            return sqrt(smooth_disc(sqrt(rows**2 + columns**2), edge)) + 0j
        radius = self._pupil_angle * (self.pixel_size / self.wavelength)
        points = [n // 2 + radius * n * u for n, u in zip(self.detector, (rows, columns), strict=True)]
        return _smoothly(self.pupil, points[0], points[1], sharpness=1.0)

    def _phase(self, rows: Float[Array, "*points"], columns: Float[Array, "*points"]) -> Float[Array, "*points"]:
        """That of the aberrations and the plate, at angles in units of the semi-angle."""
        angle = self.semi_angle
        squared = rows**2 + columns**2
        defocus, astigmatism, coma, spherical = (
            length / self.wavelength for length in (self.defocus, self.astigmatism, self.coma, self.spherical)
        )
        waves = angle**2 / 2 * (defocus * squared + astigmatism * (rows**2 - columns**2))
        waves -= angle**3 / 3 * coma * squared * rows + angle**4 / 4 * spherical * squared**2
        if self.phase_plate is None:
            return 2 * np.pi * waves
        points = [(jnp.clip(u, -1.1, 1.1) + 1) / 2 * (len(self.phase_plate) - 1) for u in (rows, columns)]
        return 2 * np.pi * waves + _smoothly(self.phase_plate, points[0], points[1], sharpness=0.0)

    def _rays(self) -> tuple[Float[Array, "2 rows columns"], Float[Array, "rows columns"]]:
        """Where the light of each detector pixel meets the specimen, in pixels, and its share of the beam."""
        angles = self._angles()
        power = abs2(self._aperture())
        moves = [(jnp.ones_like(angles[0]) * (a == 0), jnp.ones_like(angles[1]) * (a == 1)) for a in (0, 1)]
        gradient = jnp.stack([jax.jvp(self._phase, angles, move)[1] for move in moves])
        return -gradient / (2 * np.pi * self._reach()), power / power.sum()

    def _crowding(self) -> Float[Array, ""]:
        """Above 1 the detector cannot sample the beam: the aperture is wider than it, or the probe than the window."""
        rays, share = self._rays()
        # For a disc out of focus, this is the radius of the shadow.
        shadow = sqrt(4 * jnp.sum(share * rays**2, axis=(1, 2)))
        return jnp.maximum(2 * self._reach(), jnp.max(2 * shadow / np.array(self.detector)))


def _smoothly(table: Array, rows: Float[Array, "n 1"], columns: Float[Array, "1 m"], sharpness: float) -> Array:
    """A table between its points, by a cubic kernel: a B-spline at 0, and at 1 one that keeps the table's values."""

    def weights(points: Array, count: int) -> Array:
        d = jnp.minimum(jnp.abs(points.reshape(-1, 1) - np.arange(count)), 2)
        soft = jnp.where(d < 1, 2 / 3 - d**2 + d**3 / 2, (2 - d) ** 3 / 6)
        sharp = jnp.where(d < 1, 1 - 2.5 * d**2 + 1.5 * d**3, (2 - d) ** 2 * (1 - d) / 2)
        return (soft + sharpness * (sharp - soft)).astype(table.dtype)

    left = weights(rows, table.shape[0])
    right = weights(columns, table.shape[1])
    return jnp.matmul(jnp.matmul(left, table, precision="highest"), right.T, precision="highest")
