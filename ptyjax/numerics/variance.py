"""Fitting a variance that has a constant part and a part proportional to a known strength."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .arrays import namespace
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
    expected: Float[Array, "*shape"] | None = None,
) -> Float[Array, "bins 3"]:
    """The count, summed strength and summed power of samples whose strengths lie in [0, 1]. Pools can be added.

    Strengths below `floor` share one bin. Noisy ones must be sorted into bins by what they are `expected` to be.
    """
    xp = namespace(strength, power)
    depth = xp.log(xp.clip(xp.nan_to_num(strength if expected is None else expected), floor, 1)) / math.log(_SMALLEST)
    bins = xp.minimum(depth * _BINS, _BINS - 1).astype(int).ravel()
    columns = [(weight * column).ravel() for column in (xp.ones_like(strength), strength, power)]
    if xp is np:
        return np.stack([np.bincount(bins, column, _BINS) for column in columns], axis=1)  # type: ignore[return-value]
    return jax.lax.platform_dependent(bins, jnp.stack(columns, axis=1), cpu=_scattered, default=_compared)


def _scattered(bins: Int[Array, " n"], columns: Float[Array, "n 3"]) -> Float[Array, "bins 3"]:
    return jnp.zeros((_BINS, 3), columns.dtype).at[bins].add(columns)


def _compared(bins: Int[Array, " n"], columns: Float[Array, "n 3"]) -> Float[Array, "bins 3"]:
    """An accelerator is very slow to scatter many values into a few."""
    return jnp.sum(jnp.where(bins[:, None] == jnp.arange(_BINS)[:, None, None], columns, 0), axis=1)


def fit_variance(pooled: Float[Array, "bins 3"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The most likely (a, b) for Gaussian samples of variance a + b·strength.

    For each ratio b / a the best a is a weighted mean, which leaves a search along one axis.
    """
    xp = namespace(pooled)
    counts, strengths, powers = pooled.T
    ratios = xp.asarray(np.append(0, np.logspace(-1, -math.log10(_SMALLEST), 256)), pooled.dtype)
    profile = 1 + ratios[:, None] * divide(strengths, counts)
    constant = divide(xp.sum(powers / profile, axis=1), counts.sum()) + xp.finfo(pooled.dtype).tiny
    cost = (counts.sum() * xp.log(constant / constant[0]) + xp.sum(counts * xp.log(profile), axis=1)) / 2
    best = xp.argmin(cost + _EVIDENCE * (ratios > 0))
    return constant[best], constant[best] * ratios[best]
