"""How predicted frames are compared with measured ones."""

import enum

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .frames import Batch

# Blurred frames are compared at this many points an axis, which holds every lag that the widest blur lets through.
_BLURRED_SIDE = 32


class Comparison(enum.IntEnum):
    SHORT_LAGS = 0
    AMPLITUDE = 1
    POISSON = 2


class Likelihood(eqx.Module):
    """A misfit whose curvature is about that of Σ (√model − √counts)². Its fields are values: one program serves all.

    `offset` is added to both sides. For the Poisson likelihood, an offset of read variance / gain accounts for read
    noise without bias, negative counts included, and a very large one gives least squares.
    """

    comparison: Int[Array, ""]
    offset: Float[Array, ""]
    reach: Float[Array, ""]
    """The width R of the Gaussian window on the lags, in pixels, for `SHORT_LAGS`."""
    saturation: Float[Array, ""]

    def value_and_slope(
        self, model: Float[Array, "batch *detector"], batch: Batch
    ) -> tuple[Float[Array, ""], Float[Array, "batch *detector"]]:
        """The misfit, and its derivative in each predicted pixel."""
        branches = (Likelihood._short_lags, Likelihood._amplitude, Likelihood._poisson)
        return jax.lax.switch(self.comparison, branches, self, model, batch)

    def _weight(self, model: Array, batch: Batch) -> Array:
        """A saturated pixel says only that the model must reach the limit."""
        return jnp.where(jnp.minimum(model, batch.counts) >= self.saturation, 0, batch.weight)

    def _amplitude(self, model: Array, batch: Batch) -> tuple[Array, Array]:
        return _compare_roots(model + self.offset, batch.counts + self.offset, self._weight(model, batch))

    def _poisson(self, model: Array, batch: Batch) -> tuple[Array, Array]:
        expected, seen = model + self.offset, batch.counts + self.offset
        excess = (batch.counts - model) / expected
        # (1 + u) ln(1 + u) − u, by its series where the terms cancel. Below u = −1 it goes on as a parabola.
        series = excess**2 * (1 / 2 - excess * (1 / 6 - excess * (1 / 12 - excess / 20)))
        whole = jnp.where(seen > 0, (1 + excess) * jnp.log(jnp.maximum(seen / expected, 1e-30)), 0) - excess
        deviance = expected * jnp.where(jnp.abs(excess) < 0.03, series, whole)
        deviance = jnp.where(seen > 0, deviance, expected - seen * jnp.log(expected / self.offset))
        weight = self._weight(model, batch) / 2
        return jnp.sum(weight * deviance), -weight * excess

    def _short_lags(self, model: Array, batch: Batch) -> tuple[Array, Array]:
        """A Gaussian window on the lags is a Gaussian blur of both frames on the detector."""
        weight = jnp.where(batch.counts >= self.saturation, 0, batch.weight)
        blurs = [self._blur_matrix(side) for side in model.shape[1:]]
        offset = self.offset * np.prod([side / min(side, _BLURRED_SIDE) for side in model.shape[1:]], dtype=model.dtype)
        expected, seen = (_along_axes(blurs, weight * frames) + offset for frames in (model, batch.counts))
        value, slope = _compare_roots(expected, seen, 1)
        return value, weight * _along_axes([blur.T for blur in blurs], slope)

    def _blur_matrix(self, side: int) -> Float[Array, "points side"]:
        points = min(side, _BLURRED_SIDE)
        turns = (np.arange(points)[:, None] / points - np.arange(side) / side + 0.5) % 1 - 0.5
        kernel = jnp.exp(jnp.maximum(-2 * (np.pi * self.reach * turns.astype(self.reach.dtype)) ** 2, -30))
        return kernel / kernel.sum(axis=0)


def _compare_roots(model: Array, counts: Array, weight: Array | float) -> tuple[Array, Array]:
    predicted = jnp.sqrt(model)
    difference = weight * (predicted - jnp.sqrt(jnp.maximum(counts, 0)))
    return jnp.sum(difference**2), difference / predicted


def _along_axes(matrices: list[Array], frames: Float[Array, "batch *before"]) -> Float[Array, "batch *after"]:
    for matrix in matrices:  # Each product takes the first detector axis and puts its result last.
        frames = jnp.tensordot(frames, matrix, (1, 1), precision="highest")
    return frames
