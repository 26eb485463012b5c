"""Probes built from the optics. Lengths are in metres and angles in radians; the probes have unit norm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..errors import InputError
from ..numerics.arrays import is_concrete
from ..numerics.elementary import frequency_grid, norm, sqrt
from ..units import PLANCK_EV_METRES
from .checks import as_length, per_axis
from .propagation import FarField, fresnel_phase
from .pupil import soft_disc

# The electron's rest energy.
_ELECTRON_EV = 510998.95


def electron_wavelength(voltage: Any) -> Any:
    """The relativistic wavelength of electrons accelerated through so many volts. It is differentiable."""
    checked = as_length("voltage", voltage)
    volts = np.asarray(voltage, float).item() if is_concrete(voltage) else checked
    return PLANCK_EV_METRES / (volts * (volts + 2 * _ELECTRON_EV)) ** 0.5


def electron_voltage(wavelength: float) -> float:
    """The inverse of `electron_wavelength`."""
    return (_ELECTRON_EV**2 + (PLANCK_EV_METRES / wavelength) ** 2) ** 0.5 - _ELECTRON_EV


def focused_probe(
    shape: int | tuple[int, int],
    pixel_size: Float[ArrayLike, " #axes"],
    wavelength: Float[ArrayLike, ""],
    semi_angle: Float[ArrayLike, ""],
    defocus: Float[ArrayLike, ""] = 0.0,
) -> Complex[Array, "rows columns"]:
    """A converging beam: its spectrum is a disc of radius semi_angle / λ, times exp(+iπ λ defocus k²).

    A positive defocus puts the focus downstream of the sample. Differentiable in every length and the angle.
    """
    sides = per_axis("shape", shape, 2)
    pixels = jnp.broadcast_to(as_length("pixel_size", pixel_size), 2)
    wavelength = as_length("wavelength", wavelength)
    radii = as_length("semi_angle", semi_angle) / wavelength * pixels * jnp.asarray(sides)
    spectrum = _disc(sides, radii, "semi_angle") * fresnel_phase(
        sides, pixels, wavelength, -jnp.asarray(defocus), radii.dtype
    )
    probe = FarField().backward(spectrum)
    return probe / norm(probe)


def aperture_probe(
    shape: int | tuple[int, int],
    pixel_size: Float[ArrayLike, " #axes"],
    wavelength: Float[ArrayLike, ""],
    diameter: Float[ArrayLike, ""],
    defocus: Float[ArrayLike, ""] = 0.0,
) -> Complex[Array, "rows columns"]:
    """A parallel beam through a round hole. As for `focused_probe`, a hole upstream has a negative defocus."""
    sides = per_axis("shape", shape, 2)
    pixels = jnp.broadcast_to(as_length("pixel_size", pixel_size), 2)
    hole = _disc(sides, as_length("diameter", diameter) / 2 / pixels, "diameter")
    transfer = fresnel_phase(sides, pixels, as_length("wavelength", wavelength), -jnp.asarray(defocus), hole.dtype)
    probe = FarField().backward(jnp.fft.fftn(hole) * transfer)
    return probe / norm(probe)


def resampled(
    probe: Complex[np.ndarray, "modes *window"], zooms: Float[np.ndarray, " axes"], shape: tuple[int, ...]
) -> Complex[np.ndarray, "modes *shape"]:
    """The same beam, on pixels that are so many times as large, and in another window."""
    found = probe
    for zoom, old, new in zip(zooms, probe.shape[1:], shape, strict=True):  # Each product puts the first axis last.
        k = np.fft.fftfreq(old)
        points = old // 2 + zoom * (np.arange(new) - new // 2)
        waves = np.exp(2j * np.pi * np.outer(k, points)) * (np.abs(k) * zoom <= 0.502)[:, None]
        found = np.tensordot(np.fft.fft(found, axis=1), waves * (np.abs(points - (old - 1) / 2) <= old / 2), (1, 0))
    return (found * (np.linalg.norm(probe) / np.linalg.norm(found))).astype(np.result_type(probe, "c8"))


def _disc(shape: tuple[int, ...], radii: Float[Array, " 2"], name: str) -> Float[Array, "rows columns"]:
    """An ellipse about index 0, with an edge one pixel soft."""
    if is_concrete(radii) and np.any(np.asarray(radii) > 0.75 * np.array(shape)):
        raise InputError(
            f"'{name}' gives a disc of radius {float(radii.max()):.3g} pixels, too large for frames of {shape}: "
            "check its unit and the pixel size"
        )
    rows, columns = (k * n / r for k, n, r in zip(frequency_grid(shape, radii.dtype), shape, radii, strict=True))
    return jnp.asarray(soft_disc(sqrt(rows**2 + columns**2), 1 / radii.mean()))
