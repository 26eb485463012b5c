"""An electron probe, which is an aperture times a smooth phase."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Entries, Illumination, Setting, Waves
from ..model.exposure import Exposure
from ..model.pupil import orthonormal_aberrations
from ..numerics.arrays import Scalar, Values, namespace
from ..numerics.elementary import combined, phasor, rotation


class Pupil(Effect):
    """Changes of the aperture's brightness, pixel by pixel, and of the aberrations. They end up in the probe.

    On a crystal, a probe that is free in every pixel grows copies of itself a lattice vector away, which fit as well
    and smear every defect. So while `restrains` is 1, the first mode can change in nothing else.
    """

    aperture: Float[Values, "*window"]
    aberrations: Float[Values, " terms"]
    inside: Float[Values, "*window"]
    """1 where the aperture may be bright."""
    basis: Float[Values, "terms *window"]
    restrains: Float[Values, ""]

    held = ("inside", "basis", "restrains")
    least_curvature = 1e-3

    def _changed(self, probe: Complex[Values, "modes *window"]) -> Complex[Array, "modes *window"]:
        first = jnp.where(self.restrains > 0, jax.lax.stop_gradient(probe[0]), probe[0])
        spectrum = jnp.fft.fft2(first, norm="ortho")
        spectrum = spectrum + self.aperture * self.inside * phasor(jax.lax.stop_gradient(spectrum))
        spectrum = spectrum * rotation(combined(self.aberrations, self.basis))
        return jnp.concatenate([jnp.fft.ifft2(spectrum, norm="ortho")[None], probe[1:]])

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure._replace(probe=self._changed(exposure.probe))

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple["Pupil", Waves]:
        spent = dataclasses.replace(self, aperture=0 * self.aperture, aberrations=0 * self.aberrations)
        return spent, waves._replace(probe=self._changed(waves.probe))

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {}, waves

    def on_report(self, waves: Waves) -> str:
        return "as an aperture with aberrations" if self.restrains else ""


def pupil_of(angles: Float[Values, "2 rows columns"], rim: Scalar, degree: int, restrains: bool = True) -> Pupil:
    """For a spectrum with these angles, in units of the aperture's, which may be bright as far as `rim`."""
    basis = orthonormal_aberrations(angles, degree)
    radius = namespace(angles).hypot(*angles)
    return Pupil(0 * radius, np.zeros(len(basis)), 1.0 * (radius < rim), basis, np.array(float(restrains)))
