"""An electron probe, which is an aperture times a smooth phase."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Light, Setting, Waves
from ..model.exposure import Exposure
from ..numerics.compiling import namespace
from ..numerics.elementary import combined, phasor, rotation


class Pupil(Effect):
    """Changes of the aperture's brightness, pixel by pixel, and of the aberrations. They end up in the probe.

    On a crystal, a probe that is free in every pixel grows copies of itself a lattice vector away, which fit as well
    and smear every defect. So while `holds` is 1, the first mode changes in these ways alone.
    """

    aperture: Float[Any, "*window"]
    aberrations: Float[Any, " terms"]
    inside: Float[Any, "*window"]
    terms: Float[Any, "terms *window"]
    holds: Float[Any, ""]
    held, least_curvature = ("inside", "terms", "holds"), 1e-3

    def _changed(self, probe: Complex[Array, "modes *window"]) -> Complex[Array, "modes *window"]:
        spectrum = jnp.fft.fft2(jnp.where(self.holds > 0, jax.lax.stop_gradient(probe[0]), probe[0]), norm="ortho")
        spectrum = spectrum + self.aperture * self.inside * phasor(jax.lax.stop_gradient(spectrum))
        turned = spectrum * rotation(combined(self.aberrations, self.terms))
        return jnp.concatenate([jnp.fft.ifft2(turned, norm="ortho")[None], probe[1:]])

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure._replace(probe=self._changed(exposure.probe))

    def on_settle(self, waves: Waves, light: Light) -> tuple["Pupil", Waves]:
        spent = dataclasses.replace(self, aperture=0 * self.aperture, aberrations=0 * self.aberrations)
        return spent, waves._replace(probe=self._changed(waves.probe))

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {}, waves

    def on_report(self, waves: Waves) -> str:
        return "as an aperture with aberrations" if self.holds else ""


def pupil_of(angles: Float[Any, "2 rows columns"], rim: Any, degree: int, holds: bool = True) -> Pupil:
    """For a spectrum with these angles, in units of the aperture's, whose light may reach as far as `rim`."""
    terms, radius = polynomials(angles, degree), namespace(angles).hypot(*angles)
    return Pupil(0 * radius, np.zeros(len(terms)), 1.0 * (radius < rim), terms, np.array(float(holds)))


def polynomials(angles: Float[Any, "2 rows columns"], degree: int) -> Float[Any, "terms rows columns"]:
    """Orthonormal over the unit disc. A constant would do nothing, and a slope would move the probe."""
    xp, found = namespace(angles), []  # type: ignore[var-annotated]
    (rows, columns), radius = angles.clip(-1.2, 1.2), xp.hypot(*angles)
    for term in (rows**a * columns ** (n - a) for n in range(degree + 1) for a in range(n + 1)):
        for other in found:
            term = term - other * xp.mean(other * term, where=radius < 1)
        found.append(term / xp.sqrt(xp.mean(term**2, where=radius < 1) + 1e-6))
    return xp.stack(found[3:])
