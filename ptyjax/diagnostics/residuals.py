"""What a fit leaves of all frames, by frame and by pixel."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..descent.fit import Fit, scene_of
from ..descent.misfit import in_chunks, predicted
from ..feeding.block import Block
from ..model.backends import frames_at_once
from ..model.likelihood import Batch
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


def add_residuals(total: Residuals | None, block: Block, fit: Fit) -> Residuals:
    """The total with a block's."""

    def add(total: Residuals, batch: Batch) -> Residuals:
        model, counts = predicted(fit, batch.numbers), batch.counts[batch.rows]
        axes = tuple(range(1, model.ndim))
        used = (batch.rows >= 0) & (fit.geometry.light[batch.numbers] > 0)
        good = jnp.expand_dims(used, axes) & (counts < fit.likelihood.saturation)
        model, counts = jnp.where(good, model, 0), jnp.where(good, counts, 0)
        squares = (sqrt(model) - sqrt(counts)) ** 2
        return Residuals(
            total.norms + jnp.stack([jnp.sum((model - counts) ** 2), jnp.sum(counts**2)]),
            total.frames.at[:, batch.numbers].add(jnp.stack([squares.sum(axes), jnp.maximum(counts, 0).sum(axes)])),
            total.pixels + jnp.stack([squares.sum(axis=0), good.sum(axis=0, dtype=model.dtype)]),
        )

    light, batch = fit.geometry.light, Batch(block.counts, block.rows.ravel(), block.numbers.ravel())
    zero = Residuals(*(jnp.zeros((2, *shape), light.dtype) for shape in ((), light.shape, block.counts.shape[1:])))
    most = min(block.most, frames_at_once(scene_of(fit, batch.numbers), fit.geometry.path))
    own = block.summed(in_chunks(add, zero, batch, most))
    return own if total is None else jax.tree.map(jnp.add, total, own)
