"""What the frames show before any fit."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..numerics.elementary import divide, sqrt

# Saturation shows as this many times more pixels at the highest count than at the next, and at least _PILE of them.
_PILE_UP = 3
_PILE = 10


class Survey(NamedTuple):
    mean: Float[Array, "*detector"]
    """The mean frame, and 0 in bad pixels."""
    contrast: Float[Array, ""]
    """How far the most unusual frames' amplitudes are from the mean frame's. It is small for a weak object."""
    read_noise: Float[Array, ""]
    """The RMS of the negative counts."""
    level: Float[Array, ""]
    """The counts of the pixel that a typical photon lands in."""
    photon: Float[Array, ""]
    """The least positive count. It is one photon if the frames are counted, and otherwise next to nothing."""
    saturation: Float[Array, ""]
    """The count at which pixels pile up, or infinity."""


def _by_chance(mean: Float[Array, "*detector"], photon: Float[Array, ""]) -> Float[Array, "*detector"]:
    """The mean of (√counts − √mean)² under Poisson noise, to a few per cent."""
    photons = divide(mean, photon)
    rest = 0.25 + 0.75 * jnp.exp(-0.57 * photons)
    return 2 * photon * photons * rest / (photons + rest + jnp.sqrt(photons * (photons + rest)))


def survey(counts: Float[Array, "frames *detector"]) -> Survey:
    """Look at some frames, which have NaN in bad pixels."""
    good, axes = ~jnp.isnan(counts), tuple(range(1, counts.ndim))
    counts = jnp.where(good, counts, 0)
    mean = jnp.maximum(divide(counts.sum(axis=0), good.sum(axis=0).astype(counts.dtype)), 0)
    photon = jnp.min(jnp.where(counts > 0, counts, mean.max()))
    distances = jnp.sum(good * ((sqrt(counts) - jnp.sqrt(mean)) ** 2 - _by_chance(mean, photon)), axes)
    contrast = sqrt(jax.lax.top_k(distances, 1 + len(counts) // 30)[0][-1] / mean.sum())
    negative = jnp.minimum(counts, 0)
    read_noise = sqrt(divide(jnp.sum(negative**2), jnp.sum(negative < 0).astype(counts.dtype)))
    top = counts.max()
    at_top, at_next = jnp.sum(counts == top), jnp.sum(counts == jnp.max(jnp.where(counts < top, counts, 0)))
    piled = (at_top >= _PILE) & (at_top > _PILE_UP * at_next)
    return Survey(mean, contrast, read_noise, jnp.sum(mean**2) / mean.sum(), photon, jnp.where(piled, top, jnp.inf))
