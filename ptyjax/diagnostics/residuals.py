"""What a fit leaves of all frames, by frame and by pixel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..data.block import Block
from ..model.backends import Backend, frames_at_once
from ..model.gradient import in_chunks
from ..model.likelihood import Batch
from ..model.model import Model, predicted, scene_of
from ..numerics.arrays import Scalar, Values
from ..numerics.elementary import divide, sqrt


class Residuals(NamedTuple):
    """Sums over the good pixels of the frames in use."""

    norms: Float[Array, " 2"]
    """Of (model − counts)², and of counts²."""
    frames: Float[Array, "2 frames"]
    """Of (√model − √counts)², and of the counts."""
    pixels: Float[Array, "2 *detector"]
    """Of (√model − √counts)², and of 1."""

    @property
    def misfit(self) -> Float[Array, ""]:
        return sqrt(divide(*self.norms))

    @property
    def residual(self) -> Float[Array, ""]:
        return sqrt(divide(*self.frames.sum(axis=1)))


def add_residuals(
    total: Residuals | None, block: Block, model: Model, active: Bool[Values, " frames"], saturation: Scalar
) -> Residuals:
    """The total with a block's. `Passes.run` takes it."""

    def add(total: Residuals, batch: Batch) -> Residuals:
        expected = predicted(model, batch.numbers)
        counts = batch.counts[batch.rows]
        axes = tuple(range(1, counts.ndim))
        is_used = (batch.rows >= 0) & jnp.asarray(active)[batch.numbers]
        is_good = jnp.expand_dims(is_used, axes) & (counts < saturation)
        expected = jnp.where(is_good, expected, 0)
        counts = jnp.where(is_good, counts, 0)
        squares = (sqrt(expected) - sqrt(counts)) ** 2
        by_frame = jnp.stack([squares.sum(axes), jnp.maximum(counts, 0).sum(axes)])
        return Residuals(
            total.norms + jnp.stack([jnp.sum((expected - counts) ** 2), jnp.sum(counts**2)]),
            total.frames.at[:, jnp.where(is_used, batch.numbers, len(active))].add(by_frame, mode="drop"),
            total.pixels + jnp.stack([squares.sum(axis=0), is_good.sum(axis=0, dtype=counts.dtype)]),
        )

    zero = Residuals(*(jnp.zeros((2, *shape), model.real_type) for shape in ((), active.shape, model.detector)))
    most = min(block.most, frames_at_once(scene_of(model, slice(1)), model.backend is Backend.KERNEL))
    own = block.summed(in_chunks(add, zero, block.whole(), most))
    return own if total is None else jax.tree.map(jnp.add, total, own)
