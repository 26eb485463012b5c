"""How the scan spreads the beam over the object."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..numerics.elementary import abs2
from .estimate import Geometry

# A pixel counts as lit when it receives this share of the greatest dose.
_LIT_SHARE = 0.3


def fast_length(least: int) -> int:
    """The first length from `least` up whose prime factors are 2, 3 and 5."""
    return next(n for n in range(least, 2 * least + 1) if math.gcd(n, 30**30) == n)


def _grid(shape: tuple[int, ...], geometry: Geometry) -> tuple[int, ...]:
    return shape if geometry.periodic else tuple(map(fast_length, shape))


def dose_map(
    probe: Complex[Array, "modes *window"], geometry: Geometry, shape: tuple[int, ...]
) -> Float[Array, "*shape"]:
    """The probe's intensity summed over all positions."""
    grid = _grid(shape, geometry)
    visits = jnp.zeros(grid, probe.real.dtype).at[tuple(geometry.corners.T)].add(geometry.used)
    dose = jnp.fft.ifftn(jnp.fft.fftn(visits) * jnp.fft.fftn(abs2(probe).sum(axis=0), grid)).real
    return jnp.maximum(dose[*map(slice, shape)], 0)


def under_probe(
    values: Complex[Array, "*shape"], probe: Complex[Array, "modes *window"], geometry: Geometry
) -> Complex[Array, " frames"]:
    """For each frame, the sum of `values` over its patch, weighted by the probe's intensity."""
    grid = _grid(values.shape, geometry)
    sums = jnp.fft.ifftn(jnp.fft.fftn(values, grid) * jnp.conj(jnp.fft.fftn(abs2(probe).sum(axis=0), grid)))
    return sums[tuple(geometry.corners.T)]


def probe_width(probe: Complex[Array, "modes *window"]) -> Float[Array, ""]:
    """The side of the flat square beam that would light as many pixels."""
    power = abs2(probe).sum(axis=0)
    return (power.sum() ** 2 / jnp.sum(power**2)) ** (1 / power.ndim)


def lit_region(dose: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """The pixels that the scan determines well."""
    return dose >= _LIT_SHARE * dose.max()
