"""Fitting a variance that has a constant part and a part proportional to a known strength."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from .elementary import divide

# Samples are pooled by strength in this many bins, evenly on a log scale from 1 down to the smallest.
_BINS = 96
_SMALLEST = 1e-16
# The proportional part is kept only if it raises the log-likelihood by this much: about three sigma.
_EVIDENCE = 4.5


def pool(
    strength: Float[Array, "*shape"],
    power: Float[Array, "*shape"],
    weight: Float[Array, "..."] | float = 1.0,
    floor: float = _SMALLEST,
) -> Float[Array, "bins 3"]:
    """The count, summed strength and summed power of samples whose strengths lie in [0, 1]. Pools can be added.

    Strengths below `floor` share one bin.
    """
    depth = jnp.log(jnp.clip(strength, floor, 1)) / math.log(_SMALLEST)
    bins = jnp.minimum(depth * _BINS, _BINS - 1).astype(int).ravel()
    columns = jnp.stack([weight * column for column in (jnp.ones_like(strength), strength, power)], axis=-1)
    return jnp.zeros((_BINS, 3), strength.dtype).at[bins].add(columns.reshape(-1, 3))


def fit_variance(pooled: Float[Array, "bins 3"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The most likely (a, b) for Gaussian samples of variance a + b·strength.

    For each ratio b / a the best a is a weighted mean, which leaves a search along one axis.
    """
    counts, strengths, powers = pooled.T
    ratios = jnp.append(0, jnp.logspace(-1, -math.log10(_SMALLEST), 256, dtype=pooled.dtype))
    profile = 1 + ratios[:, None] * divide(strengths, counts)
    constant = divide(jnp.sum(powers / profile, axis=1), counts.sum()) + jnp.finfo(pooled.dtype).tiny
    cost = (counts.sum() * jnp.log(constant / constant[0]) + jnp.sum(counts * jnp.log(profile), axis=1)) / 2
    best = jnp.argmin(cost + _EVIDENCE * (ratios > 0))
    return constant[best], constant[best] * ratios[best]
