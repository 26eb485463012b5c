"""An electron microscope's raster and probe, as calibration finds them."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from ...model.pupil import aberrated_pupil, low_aberrations
from ...units import with_uncertainty

NO_TURN = math.radians(10)
"""A detector that is turned by less is taken to be meant to have the raster's axes."""


def turn(angle: Any) -> Float[np.ndarray, "2 2"]:
    """A raster's cell (i, j) lies at (i, j) @ turn(rotation) steps."""
    cos = math.cos(angle)
    sin = math.sin(angle)
    return np.array([[cos, sin], [-sin, cos]])


class Calibration(eqx.Module):
    """A microscope, as `calibrate` finds it. Lengths are in metres, angles in radians, and pairs are (row, column)."""

    wavelength: Float[np.ndarray, ""]
    semi_angle: Float[np.ndarray, ""]
    step: Float[np.ndarray, ""]
    pixel_size: Float[np.ndarray, " 2"]
    """The object's."""
    centre: Float[np.ndarray, " 2"]
    """The beam's, in detector pixels from index K // 2."""
    descan: Float[np.ndarray, "2 2"]
    """How many detector pixels the beam moves for one step along each of the raster's axes, which are the rows."""
    rotation: Float[np.ndarray, ""]
    """As `--rotation` means it."""
    _aberrations: Float[np.ndarray, " 5"]
    errors: dict[str, Float[np.ndarray, ""]]
    """The standard errors of what was found, by name."""
    mirrored: bool = eqx.field(static=True)
    """Whether the frames must be transposed. The other values are for frames that have been."""
    _raster: tuple[int, int] = eqx.field(static=True)
    _cells: Float[np.ndarray, "frames 2"]
    """Each frame's cell in the raster."""
    _stated: tuple[str, ...] = eqx.field(static=True)
    """Which of the pixel, the rotation and the defocus were given."""
    _by_flag: tuple[str, ...] = eqx.field(static=True, default=())
    """Those of them, and the orientation, that the user gave and not the file."""
    _descans: bool = eqx.field(static=True, default=False)
    """Whether `descan` is other than zero."""
    _contradiction: str = eqx.field(static=True, default="")
    """What the frames hold against a value that was stated and used."""
    _wander: float = eqx.field(static=True, default=0.0)
    """How far the disc moves in a way that may be descan, and is not fitted as such, in pixels RMS."""
    _aspect: Float[Any, " #2"] = 1.0
    """The steps down and across, over `step`, which is their geometric mean."""
    _counts: Float[Any, ""] = 1.0
    """That the probe gives in a frame."""
    _aperture: Float[np.ndarray, "rows columns"] | None = None
    """The pupil's amplitude, laid out like a centred frame, if it is plainly not that of an even disc."""
    _background: Float[np.ndarray, "rows columns"] | None = None
    """In counts, if there is one to speak of."""

    def _length(self, radians: Array | np.ndarray, order: int) -> float:
        return float(radians * order * self.wavelength / (2 * np.pi * self.semi_angle**order))

    @property
    def defocus(self) -> float:
        """As `--defocus` means it."""
        return self._length(self._aberrations[0], 2)

    @property
    def astigmatism(self) -> float:
        """The size of C₁₂."""
        return self._length(np.hypot(*self._aberrations[1:3]), 2)

    @property
    def coma(self) -> float:
        """The size of C₂₁."""
        return self._length(np.hypot(*self._aberrations[3:]), 3)

    def _radii(self, detector: tuple[int, ...]) -> Float[np.ndarray, " 2"]:
        """The bright disc's, in detector pixels."""
        return self.semi_angle / self.wavelength * self.pixel_size * np.array(detector, self.pixel_size.dtype)

    def _angles(self, detector: tuple[int, ...]) -> Float[np.ndarray, "2 rows columns"]:
        """Of each pixel of a centred frame, from the beam's centre, in units of the semi-angle."""
        pixels = np.moveaxis(np.indices(detector), 0, -1) - np.array(detector) // 2
        return ((pixels.astype(self.centre.dtype) - self.centre) / self._radii(detector)).transpose(2, 0, 1)

    def _probe(self, detector: tuple[int, ...]) -> Complex[np.ndarray, "rows columns"]:
        angles = self._angles(detector)
        edge = 1 / self._radii(detector).mean()
        # A trace of light beyond the rim carries the phase there, in case a fit finds the aperture wider.
        phase = np.tensordot(self._aberrations, low_aberrations(*angles), 1)
        trace = 1e-3 * np.exp(1j * phase) * (np.hypot(*angles) < 1 + 3 * edge)
        spectrum = trace + (
            aberrated_pupil(angles, self._aberrations, edge)
            if self._aperture is None
            else self._aperture * np.exp(1j * phase)
        )
        probe = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(spectrum)))
        return probe * (self._counts**0.5 / np.linalg.norm(probe))

    def _steps(self) -> Float[np.ndarray, "2 2"]:
        """The raster's two steps, as rows, in object pixels."""
        return self.step * np.reshape(self._aspect, (-1, 1)) * turn(self.rotation) / self.pixel_size

    def __str__(self) -> str:
        errors = {name: float(error) for name, error in self.errors.items()}
        turn = with_uncertainty(math.degrees(self.rotation), math.degrees(errors.get("rotation", 0)), "°")
        parts = [f"rotation {turn}", f"pixel {with_uncertainty(self.pixel_size, errors.get('pixel_size'))}"]
        for name in _LENGTHS:  # An aberration within twice its error is no finding.
            if name == "defocus" or abs(getattr(self, name)) > 2 * errors.get(name, 0):
                parts.append(f"{name} {with_uncertainty(getattr(self, name), errors.get(name))}")
        wander = np.abs(self.descan * (np.array(self._raster)[:, None] - 1)).sum(axis=0).max()
        parts += [f"beam centre ({self.centre[0]:+.2f}, {self.centre[1]:+.2f}) pixels"]
        parts += [f"descan of {wander:.2g} pixels" if wander else "no descan"]
        if self.mirrored:
            parts.append("mirrored detector")
        return ", ".join(parts)


_LENGTHS = ("defocus", "astigmatism", "coma")
