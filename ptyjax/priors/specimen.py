"""What a fit learns about a specimen under electrons: how rough its phase is, and how little it absorbs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Illumination, Setting, Waves, array_field
from ..model.prior import Prior
from ..numerics.arrays import Scalar, Values
from ..numerics.elementary import divide

# The information in one electron about a pixel's phase, and about its amplitude.
_INFORMATION = np.array([2.0, 4.0], np.float32)
# A prior weighs at most this many times the data.
_STRONGEST = 30.0
# In one update its weight grows by at most this factor.
_GROWTH = 10.0
# How stiff each of the two priors is, at some frequencies that stand for all.
_SECOND_DIFFERENCE = 4 * np.sin(np.pi * (np.arange(16) + 0.5) / 32) ** 2
_SQUARED_LAPLACIAN = np.add.outer(_SECOND_DIFFERENCE, _SECOND_DIFFERENCE).ravel() ** 2
_STIFFNESS = np.stack([_SQUARED_LAPLACIAN, np.ones_like(_SQUARED_LAPLACIAN)]).astype(np.float32)


class Specimen(Prior):
    """Gaussian priors on the object's curvature and on the spread of its amplitude.

    Their weights follow MacKay's rule: the number of values that the data determine, over twice the sum of squares.
    """

    weight: Float[Values, " 2"] = array_field()

    def on_prepare(self, setting: Setting) -> "Specimen":
        return Specimen(np.zeros(2))

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        """What slices of atoms seem to absorb is mostly the error of slicing, so they are kept far closer to none."""
        slices = len(waves.object)
        curvature = _squared_curvature(waves.object).sum()
        spread = _squared_spread(waves.object, 1.0).sum()
        return slices * (self.weight[0] * curvature + self.weight[1] * slices**2 * spread)

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple["Specimen", Waves]:
        x = waves.object
        lit = illumination.lit
        curvature = jnp.mean(_squared_curvature(x).sum(axis=0), where=lit[1:-1, 1:-1])
        spread = jnp.mean(_squared_spread(x, jnp.mean(jnp.abs(x), where=lit)).sum(axis=0), where=lit)
        data = jnp.mean(illumination.photons, where=lit) * _INFORMATION
        determined = divide(data[:, None], data[:, None] + 2 * self.weight[:, None] * _STIFFNESS).mean(axis=1)
        wanted = divide(determined, 2 * len(x) * jnp.stack([curvature, spread]))
        at_first = data / _STIFFNESS.mean(axis=1)
        most = jnp.where(self.weight > 0, jnp.minimum(_GROWTH * self.weight, _STRONGEST * data), at_first)
        is_clear = len(x) * curvature <= 1e-10
        return Specimen(jnp.where(is_clear, 0, jnp.minimum(wanted, most))), waves

    def on_report(self, waves: Waves) -> str:
        return "priors learnt from the specimen"


def _squared_curvature(x: Complex[Values, "slices rows columns"]) -> Values:
    """Of the pixels inside the rim. Stencils on complex arrays are five times as slow."""

    def laplacian(v: Values) -> Values:
        return v[:, 2:, 1:-1] + v[:, :-2, 1:-1] + v[:, 1:-1, 2:] + v[:, 1:-1, :-2] - 4 * v[:, 1:-1, 1:-1]

    return laplacian(x.real) ** 2 + laplacian(x.imag) ** 2


def _squared_spread(x: Complex[Values, "slices rows columns"], level: Scalar) -> Array:
    """Of the amplitude, which the fit keeps near 1 by scaling the probe."""
    return (jnp.sqrt(x.real**2 + x.imag**2 + 1e-12) - level) ** 2
