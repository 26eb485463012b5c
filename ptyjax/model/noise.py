"""Detector noise, drawn for simulations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..errors import InputError
from ..numerics.elementary import is_concrete, sqrt
from .checks import as_intensities


def noise_level(y: Float[ArrayLike, "..."], snr: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """The standard deviation at which mean(y²) / variance is `snr` decibels."""
    y = as_intensities(y)
    peak = jax.lax.stop_gradient(jnp.maximum(jnp.abs(y).max(), jnp.finfo(y.dtype).tiny))
    return peak * sqrt(jnp.mean((y / peak) ** 2)) * 10 ** (-jnp.asarray(snr, y.dtype) / 20)


def add_gaussian_noise(
    key: PRNGKeyArray, y: Float[ArrayLike, "*shape"], snr: Float[ArrayLike, ""]
) -> Float[Array, "*shape"]:
    """Add white noise at a signal-to-noise ratio of `snr` decibels, defined as in the paper."""
    if is_concrete(snr) and not np.all(np.asarray(snr) > -np.inf):
        raise InputError(f"'snr' must be a number of decibels, not {snr}")
    y = as_intensities(y)
    return y + noise_level(y, snr) * jax.random.normal(key, y.shape, y.dtype)


def add_poisson_noise(
    key: PRNGKeyArray, y: Float[ArrayLike, "*shape"], dose: Float[ArrayLike, ""] = 1.0
) -> Float[Array, "*shape"]:
    """Count photons: draw from Poisson(dose·y), and divide by `dose` so that the scale of `y` stays.

    With a window of unit norm, `dose` is the number of photons that fall on the object in each frame.
    The derivative is that of y + ξ·√(y / dose) with the drawn ξ held fixed, which has the right mean and variance.
    """
    if is_concrete(dose) and not np.all((np.asarray(dose) > 0) & np.isfinite(dose)):
        raise InputError(f"'dose' must be a positive number of photons, not {dose}")
    y = as_intensities(y)
    dose = jnp.asarray(dose, y.dtype)
    mean = dose * jnp.maximum(y, 0)
    fixed = jax.lax.stop_gradient(mean)
    small, large = jax.random.split(key)
    # JAX's sampler works in single precision and loses the variance of large means, where the normal law is as good.
    counts = jnp.where(
        fixed < 1e4,
        jax.random.poisson(small, jnp.minimum(fixed, 1e4)).astype(y.dtype),
        jnp.round(fixed + jnp.sqrt(fixed) * jax.random.normal(large, y.shape, y.dtype)),
    )
    surrogate = mean + (counts - fixed) / jnp.sqrt(jnp.where(fixed > 0, fixed, 1)) * sqrt(mean)
    return (counts + (surrogate - jax.lax.stop_gradient(surrogate))) / dose
