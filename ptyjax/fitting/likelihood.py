"""How predicted frames are compared with measured ones."""

import enum
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ..feeding.batches import Batch
from ..numerics.control import scalar

# Blurred frames are compared at this many points an axis, which holds every lag that the widest blur lets through.
_BLURRED_SIDE = 32
# The rim begins at this frequency, in cycles a pixel.
_RIM = 0.4


class Comparison(enum.IntEnum):
    SHORT_LAGS = 0
    AMPLITUDE = 1
    POISSON = 2


class Likelihood(NamedTuple):
    """A misfit whose curvature is about that of Σ (√model − √counts)². Its fields are values: one program serves all.

    `offset` is added to both sides. For the Poisson likelihood, an offset of read variance / gain accounts for read
    noise without bias, negative counts included, and a very large one gives least squares.
    """

    comparison: Int[Array, ""]
    offset: Float[Array, ""]
    reach: Float[Array, ""]
    """The width R of the Gaussian window on the lags, in pixels, for `SHORT_LAGS`."""
    saturation: Float[Array, ""]
    left_out: Float[Array, ""] = np.float32(0)  # type: ignore[assignment]
    """This random share of the pixels does not count. With a minus sign, it alone does."""
    test_seed: UInt32[Array, ""] = np.uint32(0)  # type: ignore[assignment]
    """If not zero, random signs stand in for the residual. The gradient's mean square is then twice the curvature."""
    rim: Float[Array, ""] = np.float32(1)  # type: ignore[assignment]
    """The weight of the pixels near the detector's edge."""

    def leaving_out(self, share: Any) -> "Likelihood":
        """With another share of the pixels left out."""
        return self._replace(left_out=scalar(share, np.float32))

    def value_and_slope(
        self, model: Float[Array, "batch *detector"], batch: Batch
    ) -> tuple[Float[Array, ""], Float[Array, "batch *detector"]]:
        """The misfit, and its derivative in each predicted pixel."""
        comparison = jnp.where(self.test_seed > 0, jnp.minimum(self.comparison, 1), self.comparison)
        branches = (Likelihood._short_lags, Likelihood._amplitude, Likelihood._poisson)
        return jax.lax.switch(comparison, branches, self, model, batch)

    def _weight(self, model: Array, batch: Batch) -> Array:
        """A saturated pixel says only that the model must reach the limit."""
        draws = (random_bits(batch.index, model.shape[1:], self.test_seed) >> 8) & 0xFFFF
        left_out = (draws < 0x10000 * jnp.abs(self.left_out)) != (self.left_out < 0)
        at_rim = functools.reduce(np.logical_or.outer, [abs(np.fft.fftfreq(side)) > _RIM for side in model.shape[1:]])
        weight = batch.weight * jnp.where(at_rim, self.rim, 1)
        return jnp.where(left_out | (jnp.minimum(model, batch.counts) >= self.saturation), 0, weight)

    def _amplitude(self, model: Array, batch: Batch) -> tuple[Array, Array]:
        return self._roots(model + self.offset, batch.counts + self.offset, self._weight(model, batch), batch.index)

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
        weight = self._weight(batch.counts, batch)
        blurs = [self._blur_matrix(side) for side in model.shape[1:]]
        offset = self.offset * np.prod([side / min(side, _BLURRED_SIDE) for side in model.shape[1:]], dtype=model.dtype)
        expected, seen = (_along_axes(blurs, weight * frames) + offset for frames in (model, batch.counts))
        value, slope = self._roots(expected, seen, 1, batch.index)
        return value, weight * _along_axes([blur.T for blur in blurs], slope)

    def _blur_matrix(self, side: int) -> Float[Array, "points side"]:
        points = min(side, _BLURRED_SIDE)
        turns = (np.arange(points)[:, None] / points - np.arange(side) / side + 0.5) % 1 - 0.5
        kernel = jnp.exp(jnp.maximum(-2 * (np.pi * self.reach * turns.astype(self.reach.dtype)) ** 2, -30))
        return kernel / kernel.sum(axis=0)

    def _roots(self, model: Array, counts: Array, weight: Array | float, index: Array) -> tuple[Array, Array]:
        predicted = jnp.sqrt(model)
        signs = jnp.where(random_bits(index, model.shape[1:], self.test_seed) >> 31, 1, -1).astype(model.dtype)
        difference = jnp.where(self.test_seed > 0, signs, predicted - jnp.sqrt(jnp.maximum(counts, 0)))
        return jnp.sum(weight * difference**2), weight * difference / predicted


def random_bits(index: Int[Array, " batch"], shape: tuple[int, ...], seed: Array) -> UInt32[Array, "batch *shape"]:
    """A hash of each pixel's frame and place, so that it is the same in any batch and on any device."""
    frames = index.astype(jnp.uint32).reshape(-1, *[1] * len(shape)) * np.uint32(0x9E3779B1) + seed * np.uint32(
        0x27D4EB2F
    )
    bits = frames + jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) * np.uint32(0x85EBCA77)
    for factor in (0x2C1B3C6D, 0x297A2D39):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return bits


def _along_axes(matrices: list[Array], frames: Float[Array, "batch *before"]) -> Float[Array, "batch *after"]:
    for matrix in matrices:  # Each product takes the first detector axis and puts its result last.
        frames = jnp.tensordot(frames, matrix, (1, 1), precision="highest")
    return frames
