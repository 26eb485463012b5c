"""Priors against steps from one pixel to the next."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..errors import InputError
from ..model.checks import fails
from ..model.effect import Waves
from ..model.prior import Prior
from ..numerics.arrays import Values
from ..numerics.elementary import abs2

# Total variation treats smaller steps than this as smoothness does, which gives it a gradient everywhere.
_SMALL_STEP = 0.01


class _OnSteps(Prior):
    weight: Float[ArrayLike, ""]

    def __check_init__(self) -> None:
        if np.ndim(self.weight) or fails(self.weight, lambda weight: 0 <= weight < np.inf):
            raise InputError(f"'weight' must be one finite number, from 0 up, not {self.weight}")


class Smoothness(_OnSteps):
    """The prior exp(−weight · Σ |∇x|²), for an object whose amplitude is about 1. It damps fine noise."""

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return squared_steps(waves.object).sum() * self.weight


class TotalVariation(_OnSteps):
    """The prior exp(−weight · Σ |∇x|), for an object whose amplitude is about 1. It damps noise and keeps edges."""

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return jnp.sum(jnp.sqrt(squared_steps(waves.object) + _SMALL_STEP**2) - _SMALL_STEP) * self.weight


def squared_steps(x: Complex[Values, "slices *shape"]) -> Float[Array, "slices *shape"]:
    """|∇x|², from the differences to the next pixel along each axis."""
    steps = [jnp.diff(x, axis=axis, append=jax.lax.slice_in_dim(x, -1, None, axis=axis)) for axis in range(1, x.ndim)]
    return jax.tree.reduce(jnp.add, [abs2(step) for step in steps])
