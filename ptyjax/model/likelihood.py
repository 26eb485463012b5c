"""How predicted frames are compared with measured ones. The kernel does the same, in detector.h."""

import enum
import math
from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ..numerics.arrays import Scalar, Values
from ..numerics.elementary import sqrt

# Blurred frames are compared at this many points an axis, which holds every lag that the widest blur lets through.
_BLURRED_SIDE = 32

LikelihoodName = Literal["amplitude", "poisson", "gaussian"]


class Distance(enum.IntEnum):
    AMPLITUDE = 0
    POISSON = 1
    RANDOM_SIGNS = 2
    """They stand in for the amplitudes' residual. The gradient's mean square is then twice the curvature."""


class Batch(NamedTuple):
    """Some frames of a block."""

    counts: Float[Array, "block *detector"]
    """In units of the scan's mean count, with zero frequency first, and NaN where nothing was measured."""
    rows: Int[Array, " batch"]
    """Where each frame is in `counts`, or −1 for a frame that is to be skipped."""
    numbers: Int[Array, " batch"]
    """Each frame's number in the scan."""


class Likelihood(NamedTuple):
    """A misfit whose curvature is about that of Σ (√model − √counts)². Its fields are values: one program serves."""

    distance: Int[Values, ""] | int
    offset: Scalar
    """Added to both sides. For `POISSON`, read variance / gain accounts for read noise, negative counts included, and
    a very large offset gives least squares."""
    saturation: Scalar
    """A count from here up says only that the model must reach this level."""
    reach: Float[Values, ""] | None = None
    """If given, both frames are blurred first, by a Gaussian window of this width in pixels on their transforms."""

    def compare(
        self, model: Float[Array, "batch *detector"], counts: Float[Array, "batch *detector"], numbers: Array
    ) -> tuple[Float[Array, "batch 3"], Float[Array, "batch *detector"]]:
        """Each frame's misfit, Σ (√model − √counts)² and Σ counts; and the misfit's gradient in each pixel."""
        axes = tuple(range(1, model.ndim))
        unused = jnp.isnan(counts)
        counts = jnp.where(unused, 0, counts)
        weight = (~unused & ~(jnp.minimum(model, counts) >= self.saturation)).astype(model.dtype)
        if self.reach is None:
            roots = self._amplitudes(model + self.offset, counts + self.offset, numbers)
            pairs = zip(self._poisson(model, counts), roots, strict=True)
            terms, gradient = (weight * jnp.where(self.distance == Distance.POISSON, *pair) for pair in pairs)
        else:
            blurs = [self._blur_matrix(side) for side in model.shape[1:]]
            offset = self.offset * math.prod(blur.shape[1] / len(blur) for blur in blurs)
            expected, seen = (_along_axes(blurs, weight * y) + offset for y in (model, counts))
            terms, gradient = self._amplitudes(expected, seen, numbers)
            gradient = weight * _along_axes([blur.T for blur in blurs], gradient)
        positive = jnp.maximum(counts, 0)
        squares = (sqrt(model) - sqrt(positive)) ** 2
        return jnp.stack(
            [terms.sum(axes), squares.sum(axes, where=weight > 0), positive.sum(axes, where=weight > 0)], 1
        ), gradient

    def _amplitudes(self, expected: Array, seen: Array, numbers: Array) -> tuple[Array, Array]:
        amplitude = jnp.sqrt(expected)
        signs = random_signs(numbers, expected.shape[1:]).astype(expected.dtype)
        miss = jnp.where(self.distance == Distance.RANDOM_SIGNS, signs, amplitude - sqrt(seen))
        return miss**2, miss / amplitude

    def _poisson(self, model: Array, counts: Array) -> tuple[Array, Array]:
        expected = model + self.offset
        seen = counts + self.offset
        excess = (counts - model) / expected
        # (1 + u) ln(1 + u) − u, by its series where the terms cancel. Below u = −1 it goes on with the same gradient.
        series = excess**2 * (1 / 2 - excess * (1 / 6 - excess * (1 / 12 - excess / 20)))
        log = jnp.log(jnp.where(seen > 0, jnp.maximum(seen / expected, 1e-30), expected / self.offset))
        deviance = expected * jnp.where(jnp.abs(excess) < 0.03, series, (1 + excess) * log - excess)
        return jnp.where(seen > 0, deviance, expected - seen * log) / 2, -excess / 2

    def _blur_matrix(self, side: int) -> Float[Array, "points side"]:
        assert self.reach is not None
        points = min(side, _BLURRED_SIDE)
        turns = (np.arange(points)[:, None] / points - np.arange(side) / side + 0.5) % 1 - 0.5
        kernel = jnp.exp(jnp.maximum(-2 * (np.pi * self.reach * turns.astype(self.reach.dtype)) ** 2, -30))
        return kernel / kernel.sum(axis=0)


def frame_seeds(numbers: Int[Array, " batch"]) -> UInt32[Array, " batch"]:
    """A frame's random signs are the same in any batch, on any device and with either back end."""
    return numbers.astype(jnp.uint32) * np.uint32(0x9E3779B1) + np.uint32(0x27D4EB2F)


def random_signs(numbers: Int[Array, " batch"], shape: tuple[int, ...]) -> Int[Array, "batch *shape"]:
    """From a hash of each pixel's frame and index."""
    pixels = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = frame_seeds(numbers).reshape(-1, *[1] * len(shape)) + pixels * np.uint32(0x85EBCA77)
    for factor in (0x2C1B3C6D, 0x297A2D39):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    return jnp.where(bits >> 31, 1, -1)


def _along_axes(matrices: list[Array], frames: Float[Array, "batch *before"]) -> Float[Array, "batch *after"]:
    for matrix in matrices:  # Each product takes the first detector axis and puts its result last.
        frames = jnp.tensordot(frames, matrix, (1, 1), precision="highest")
    return frames
