"""An electron probe, which is an aperture times a smooth phase."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..numerics.elementary import phasor, rotation

# The highest power of the angle in the phase.
_DEGREE = 4
# The aperture may reach this many detector pixels beyond the rim that calibration found.
_RIM = 2.0


class Pupil(Effect):
    """Changes of the aperture's brightness, pixel by pixel, and of the aberrations. They end up in the probe.

    On a crystal, a probe that is free in every pixel grows copies of itself a lattice vector away, which fit as well
    and smear every defect. So while `holds` is set, the first mode changes in these ways alone.
    """

    holds: bool = eqx.field(static=True, default=True)
    aperture: Float[Array, "*window"] = None  # type: ignore[assignment]
    aberrations: Float[Array, " terms"] = None  # type: ignore[assignment]
    inside: Float[Array, "*window"] = None  # type: ignore[assignment]
    terms: Float[Array, "terms *window"] = None  # type: ignore[assignment]
    held, _order, _repeats, _stiffness = ("inside", "terms"), Order.PUPIL, True, 1e-3

    def _holds_probe(self) -> bool:
        return self.holds

    def _on_beam(self, probe: Complex[Array, "modes *window"]) -> Complex[Array, "modes *window"]:
        spectrum = jnp.fft.fft2(probe[0], norm="ortho")
        spectrum = spectrum + self.aperture * self.inside * phasor(jax.lax.stop_gradient(spectrum))
        turned = spectrum * rotation(jnp.sum(self.aberrations[:, None, None] * self.terms, axis=0))
        return probe.at[0].set(jnp.fft.ifft2(turned, norm="ortho"))

    def _sized(self, setting: Setting) -> "Pupil":
        known, shape, dtype = setting.scan._calibration, setting.mean.shape, setting.unit.dtype
        assert known is not None
        rows, columns = jnp.fft.ifftshift(known._angles(shape), (1, 2)).astype(dtype)
        radius = jnp.hypot(rows, columns)
        found: list[Array] = []
        for powers in ((a, n - a) for n in range(_DEGREE + 1) for a in range(n + 1)):
            term = jnp.clip(rows, -1.2, 1.2) ** powers[0] * jnp.clip(columns, -1.2, 1.2) ** powers[1]
            for other in found:
                term = term - other * jnp.mean(other * term, where=radius < 1)
            found.append(term * jax.lax.rsqrt(jnp.mean(term**2, where=radius < 1) + 1e-6))
        inside = (radius < 1 + _RIM / known._radii(shape).mean()).astype(dtype)
        terms = jnp.stack(found[3:])  # A constant does nothing, and a slope moves the probe.
        return Pupil(self.holds, 0 * inside, jnp.zeros(len(terms), dtype), inside, terms)

    def _settled(self, waves: Waves, setting: Setting) -> tuple["Pupil", Waves]:
        spent = dataclasses.replace(self, aperture=0 * self.aperture, aberrations=0 * self.aberrations)
        return spent, waves._replace(probe=self._on_beam(waves.probe))

    def _words(self, waves: Waves) -> str:
        return "as an aperture with aberrations" * self.holds

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {}
