"""How an exit wave reaches the detector."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..numerics.arrays import Values, namespace
from ..numerics.elementary import abs2, cis, cyclic_centre, filtered_by, frequency_grid
from .checks import as_length

Shape = tuple[int, ...]


def separable_phase(
    amounts: Float[Values, "frames axes"], profiles: list[Float[np.ndarray, " side"]]
) -> Complex[Array, "frames 1 *shape"]:
    """exp(i Σ amount · profile), with one term for each axis."""
    shape = [len(profile) for profile in profiles]
    table = np.stack([np.resize(profile, max(shape)) for profile in profiles]).astype(amounts.dtype)
    # Without the loop, XLA would compute each sine again for every pixel.
    lines = jax.lax.map(lambda axis: cis(axis[0][:, None] * axis[1]), (amounts.T, table))
    sides = 1 + np.diag(np.array(shape) - 1)
    return jax.tree.reduce(jnp.multiply, [lines[a, :, :n].reshape(-1, 1, *sides[a]) for a, n in enumerate(shape)])


def spectral_ramp(
    shifts: Float[Values, "frames axes"] | None, foci: Float[Values, "frames axes"] | None, shape: Shape
) -> Complex[Array, "frames 1 *shape"]:
    """The factor on a spectrum that moves a wave by `shifts` pixels towards higher indices, times exp(iπ focus k²)."""
    linear = None if shifts is None else separable_phase(shifts, [-2 * np.pi * np.fft.fftfreq(n) for n in shape])
    square = None if foci is None else separable_phase(foci, [np.pi * np.fft.fftfreq(n) ** 2 for n in shape])
    return jax.tree.reduce(jnp.multiply, (linear, square))


def shift_ramp(shifts: Float[Values, "frames axes"], shape: Shape) -> Complex[Array, "frames 1 *shape"]:
    return spectral_ramp(shifts, None, shape)


def tilt_ramp(tilts: Float[Values, "frames axes"], shape: Shape) -> Complex[Array, "frames 1 *shape"]:
    """The factor on a wave that moves its spectrum by `tilts` points. It is 1 in the middle of the window."""
    return separable_phase(tilts, [2 * np.pi * (np.arange(n) - n // 2) / n for n in shape])


def fresnel_phase(
    shape: Shape, pixel_size: Float[ArrayLike, " #axes"], wavelength: ArrayLike, distance: ArrayLike, dtype: np.dtype
) -> Complex[Array, "*shape"]:
    """exp(−iπ λ z k²): the factor on a spectrum that carries a wave a distance z downstream."""
    return defocusing(shape, -(wavelength / pixel_size) * (distance / pixel_size), dtype)  # type: ignore[operator]


def defocusing(shape: Shape, focus: Float[Any, " #axes"], dtype: Any) -> Complex[Array, "*shape"]:
    """exp(iπ focus k²), for one wave. `focus` is −λz in squared pixels."""
    foci = (focus * np.ones(len(shape), np.int8)).astype(dtype)
    return cis(np.pi * sum(foci[axis] * k**2 for axis, k in enumerate(frequency_grid(shape, dtype))))


def depth_of_field(probe: Complex[Values, "modes *window"]) -> Float[Array, ""]:
    """λ / α², as λz in squared pixels, for the round aperture whose light spreads as much as this probe's."""
    power = abs2(namespace(probe).fft.fftn(probe, axes=tuple(range(1, probe.ndim)))).sum(axis=0)
    power = (power / power.max()) ** 2
    pairs = zip(frequency_grid(power.shape, power.dtype), cyclic_centre(power), strict=True)
    spread = sum((power * ((k - centre + 0.5) % 1 - 0.5) ** 2).sum() for k, centre in pairs) / power.sum()
    return 1 / (2 * spread + max(power.shape) ** -2)


class Propagator(eqx.Module):
    """The base of `FarField` and `NearField`."""

    @abc.abstractmethod
    def __call__(
        self,
        waves: Complex[Array, "frames modes *window"],
        shifts: Float[Values, "frames axes"] | None,
        detector: Shape,
    ) -> Complex[Array, "frames modes *detector"]:
        """The field on the detector, for exit waves whose probe was moved by `shifts`."""

    @abc.abstractmethod
    def backward(self, field: Complex[Values, "*detector"]) -> Complex[Array, "*detector"]:
        """A wave in the middle of its window that gives this field."""


class FarField(Propagator):
    """The unitary DFT of the zero-padded wave, zero frequency first."""

    def __call__(
        self,
        waves: Complex[Array, "frames modes *window"],
        shifts: Float[Values, "frames axes"] | None,
        detector: Shape,
    ) -> Complex[Array, "frames modes *detector"]:
        return jnp.fft.fftn(waves, detector, axes=range(-len(detector), 0), norm="ortho")

    def backward(self, field: Complex[Values, "*detector"]) -> Complex[Array, "*detector"]:
        fft = namespace(field).fft
        return fft.fftshift(fft.ifftn(field, norm="ortho"))


class NearField(Propagator):
    """Fresnel propagation to a detector of the probe's own shape. Lengths are in metres.

    Args:
        wavelength: The beam's.
        distance: From the sample to the detector.
        detector_pixel: The detector's pixel size, or one for each axis.
        focus_distance: For a cone beam, from the focus to the sample. By the Fresnel scaling theorem the cone acts as a
            parallel beam over a shorter distance, with the image magnified. The probe leaves out the cone's curvature.
    """

    wavelength: Float[Array, ""]
    distance: Float[Array, ""]
    """That of the equivalent parallel beam."""
    pixel_size: Float[Array, " #axes"]
    """The object's."""

    def __init__(
        self,
        wavelength: Float[ArrayLike, ""],
        distance: Float[ArrayLike, ""],
        detector_pixel: Float[ArrayLike, " #axes"],
        focus_distance: Float[ArrayLike, ""] | None = None,
    ) -> None:
        whole = as_length("distance", distance)
        magnification = 1 if focus_distance is None else 1 + whole / as_length("focus_distance", focus_distance)
        self.wavelength = as_length("wavelength", wavelength)
        self.distance = whole / magnification
        self.pixel_size = as_length("detector_pixel", detector_pixel) / magnification

    def _transfer(self, shape: Shape, dtype: np.dtype) -> Complex[Array, "*shape"]:
        return fresnel_phase(shape, self.pixel_size, self.wavelength, self.distance, dtype)

    def __call__(
        self,
        waves: Complex[Array, "frames modes *window"],
        shifts: Float[Values, "frames axes"] | None,
        detector: Shape,
    ) -> Complex[Array, "frames modes *detector"]:
        axes = range(-len(detector), 0)
        spectra = jnp.fft.fftn(waves, axes=axes) * self._transfer(detector, waves.real.dtype)
        # It is the sample that moves, not the beam and the detector, so the image goes back by the probe's shift.
        return jnp.fft.ifftn(spectra if shifts is None else spectra * shift_ramp(-shifts, detector), axes=axes)

    def backward(self, field: Complex[Values, "*detector"]) -> Complex[Array, "*detector"]:
        return filtered_by(field, self._transfer(field.shape, field.real.dtype).conj())


def detector_focus(propagator: Propagator) -> Float[Array, " 2"] | None:
    """The way to a near detector, as the focus of `spectral_ramp`."""
    if not isinstance(propagator, NearField):
        return None
    return (
        -(propagator.wavelength / propagator.pixel_size) * (propagator.distance / propagator.pixel_size) * jnp.ones(2)
    )


def edge_share(probe: Complex[Values, "modes *window"], detector: Shape) -> Float[Array, ""]:
    """The share of the probe's power in the outer sixteenth, on each side, of the window that the detector spans."""
    power = abs2(probe).sum(axis=0)
    rims = [max(0, max(max(k, n) // 16, 1) - max(k - n, 0) // 2) for n, k in zip(power.shape, detector, strict=True)]
    return 1 - power[*(slice(rim, n - rim) for rim, n in zip(rims, power.shape, strict=True))].sum() / power.sum()
