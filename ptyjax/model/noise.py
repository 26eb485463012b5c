"""Detector noise, drawn for simulations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..errors import InputError
from ..numerics.arrays import is_concrete
from ..numerics.elementary import sqrt
from .checks import as_intensities


def require_one_noise(**levels: Float[ArrayLike, ""] | None) -> None:
    """Refuse anything but one usable level among `snr`, `noise` and `dose`."""
    given = {name: level for name, level in levels.items() if level is not None}
    if len(given) != 1:
        raise InputError(f"give the noise by exactly one of {', '.join(map(repr, levels))}")
    ((name, level),) = given.items()
    if is_concrete(level):
        value = np.asarray(level)
        usable, meaning = {
            "snr": (value > -np.inf, "a number of decibels"),
            "noise": ((value >= 0) & (value < np.inf), "a standard deviation"),
            "dose": ((value > 0) & (value < np.inf), "a positive number of photons"),
        }[name]
        if not usable.all():
            raise InputError(f"'{name}' must be {meaning}, not {level}")


def noise_level(y: Float[ArrayLike, "..."], snr: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """The standard deviation at which mean(y²) / variance is `snr` decibels."""
    y = as_intensities(y)
    peak = jax.lax.stop_gradient(jnp.maximum(jnp.abs(y).max(), jnp.finfo(y.dtype).tiny))
    return peak * sqrt(jnp.mean((y / peak) ** 2)) * 10 ** (-jnp.asarray(snr, y.dtype) / 20)


def add_gaussian_noise(
    key: PRNGKeyArray, y: Float[ArrayLike, "*shape"], snr: Float[ArrayLike, ""]
) -> Float[Array, "*shape"]:
    """Add white noise at a signal-to-noise ratio of `snr` decibels, defined as in the paper."""
    require_one_noise(snr=snr)
    y = as_intensities(y)
    return y + noise_level(y, snr) * jax.random.normal(key, y.shape, y.dtype)


def add_poisson_noise(
    key: PRNGKeyArray, y: Float[ArrayLike, "*shape"], dose: Float[ArrayLike, ""] = 1.0
) -> Float[Array, "*shape"]:
    """Count photons: draw from Poisson(dose·y), and divide by `dose` so that the scale of `y` stays.

    With a window of unit norm, `dose` is the number of photons that fall on the object in each frame.
    The derivative is that of y + ξ·√(y / dose) with the drawn ξ held fixed, which has the right mean and variance.
    """
    require_one_noise(dose=dose)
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
