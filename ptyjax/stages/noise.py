"""The noise level, told apart from the error of an estimate."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..numerics.elementary import abs2, epsilon_of
from ..numerics.variance import fit_variance, pool
from .band import multiplicity
from .inversion import Spectra

# A fit absorbs under a tenth of the noise of a lag that has this share of lag zero's strength.
_FAINT = 0.1
# Standard deviations by which a lag may be quiet by chance.
_CHANCE = 4.5


class NoiseSplit(NamedTuple):
    """The variance of a residual coefficient, modelled as noise + error·|z|²."""

    noise: Float[Array, ""]
    error: Float[Array, ""]
    total: Float[Array, ""]
    """The mean over all coefficients."""


def split_residual(spectra: Spectra, residual: Complex[Array, "lags *shape"]) -> NoiseSplit:
    """Fit the two variances by maximum likelihood, on the observed coefficients.

    Noise is white across the coefficients, whereas a wrong object shows in proportion to each singular value. So the
    weak coefficients give the noise even when the object is wrong, or zero.
    """
    spectra, residual = jax.lax.stop_gradient((spectra, residual))
    peak = abs2(spectra.transfer).max()
    rounding = epsilon_of(peak) ** 2 * abs2(spectra.data).mean()

    def pool_lag(item: tuple[Array, Array, Array | None]) -> Array:
        return pool(abs2(item[0]) / peak, abs2(item[1]) + rounding, 1.0 if item[2] is None else item[2])

    pooled = jax.lax.map(pool_lag, (spectra.transfer, residual, spectra.observed))
    pooled = jnp.sum(multiplicity(pooled) * pooled, axis=0)
    spare = float(residual[0].size * (math.prod(spectra.detector) - (2 * len(residual) - 1)))
    pooled = jnp.vstack([pooled, spare * jnp.array([1, 0, spectra.spare_power + rounding], pooled.dtype)])
    noise, error = fit_variance(pooled)
    return NoiseSplit(noise, error / peak, pooled[:, 2].sum() / pooled[:, 0].sum())


def noise_ceiling(spectra: Spectra, residual: Complex[Array, "lags *shape"]) -> Float[Array, ""]:
    """The most noise that the quietest lag allows.

    A wrong window puts signal on the weak coefficients too, where `split_residual` takes it for noise. But noise is the
    same on every lag. Only lags too faint for a fit to have absorbed their noise are asked.
    """
    spectra, residual = jax.lax.stop_gradient((spectra, residual))
    axes = range(1, residual.ndim)
    strengths = abs2(spectra.transfer).mean(axes)
    powers = abs2(residual).mean(axes)
    quietest = jnp.min(jnp.where(strengths < _FAINT * strengths[0], powers, jnp.inf))
    rounding = epsilon_of(powers) ** 2 * abs2(spectra.data).mean()
    return (quietest + rounding) * 1.1 * math.exp(_CHANCE / math.sqrt(residual[0].size))
