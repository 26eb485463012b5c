"""What a fit learns about a specimen under electrons: how rough its phase is, and how little it absorbs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Light, Setting, Waves
from ..numerics.elementary import divide
from .priors import Prior

# The information in one electron about a pixel's phase, and about its amplitude.
_PHASE, _AMPLITUDE = 2.0, 4.0
# A prior weighs at most this many times the data. In one update it grows by at most this factor.
_STRONGEST, _GROWTH = 30.0, 10.0
_SQUARED_LAPLACIAN = np.add.outer(*[4 * np.sin(np.pi * (np.arange(16) + 0.5) / 32) ** 2] * 2).ravel() ** 2


class Specimen(Prior):
    """Gaussian priors on the object's curvature and on the spread of its amplitude.

    Their weights follow MacKay's rule: the number of values that the data determine, over twice the sum of squares.
    """

    weight: Float[Any, " 2"] = None

    def on_prepare(self, setting: Setting) -> "Specimen":
        return Specimen(np.zeros(2))

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        """What slices of atoms seem to absorb is mostly the error of slicing, so they are held far closer to none."""
        factors = np.array([1, len(waves.object) ** 2], self.weight.dtype) * len(waves.object)
        return jnp.sum(self.weight * factors * jnp.stack([squares.sum() for squares in _squares(waves.object, 1.0)]))

    def on_settle(self, waves: Waves, light: Light) -> tuple["Specimen", Waves]:
        x, lit, dose = waves.object, light.lit, jnp.mean(light.photons, where=light.lit)
        level = jnp.mean(jnp.abs(x), where=lit)
        pairs = zip(_squares(x, level), (lit[1:-1, 1:-1], lit), strict=True)
        found = len(x) * jnp.stack([jnp.mean(squares.sum(axis=0), where=where) for squares, where in pairs])
        stiffness = jnp.stack([_SQUARED_LAPLACIAN, 0 * _SQUARED_LAPLACIAN + 1]).astype(dose.dtype)
        data = dose * jnp.array([_PHASE, _AMPLITUDE], dose.dtype)
        determined = divide(data[:, None], data[:, None] + 2 * self.weight[:, None] * stiffness).mean(axis=1)
        most = jnp.where(
            self.weight > 0, jnp.minimum(_GROWTH * self.weight, _STRONGEST * data), data / stiffness.mean(axis=1)
        )
        return Specimen(jnp.where(found[0] > 1e-10, jnp.minimum(divide(determined, 2 * found), most), 0)), waves

    def on_report(self, waves: Waves) -> str:
        return "priors learnt from the specimen"


def _squares(x: Complex[Array, "slices rows columns"], level: Array | float) -> tuple[Array, Array]:
    """Of the Laplacian inside the rim, and of the amplitude, which the fit keeps near 1 by scaling the probe."""
    parts = x.real, x.imag  # Stencils on complex arrays are five times as slow.
    re, im = (v[:, 2:, 1:-1] + v[:, :-2, 1:-1] + v[:, 1:-1, 2:] + v[:, 1:-1, :-2] - 4 * v[:, 1:-1, 1:-1] for v in parts)
    return re**2 + im**2, (jnp.sqrt(parts[0] ** 2 + parts[1] ** 2 + 1e-12) - level) ** 2
