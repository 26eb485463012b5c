"""The measured frames, and sums over them taken a batch at a time."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.forward import from_stored
from ..model.scan import Scan

Total = TypeVar("Total")

# A batch has about this many pixels, so that its waves stay in a processor's cache from the patch to the gradient.
_BATCH_PIXELS = 2**17


class Batch(eqx.Module):
    """Some frames, zero frequency first. A pixel that is not to be used has weight 0 and counts 0."""

    counts: Float[Array, "batch *detector"]
    weight: Float[Array, "batch *detector"]
    index: Int[Array, " batch"]


class Frames(eqx.Module):
    """Frames in batches of one size, with NaN in bad pixels and in the frames that fill up the last batch."""

    counts: Float[Array, "batches batch *detector"]
    index: Int[Array, "batches batch"]

    @property
    def detector(self) -> tuple[int, ...]:
        return self.counts.shape[2:]

    def flat(self) -> Float[Array, "frames *detector"]:
        """The frames in order, followed by the filler."""
        return self.counts.reshape(-1, *self.detector)

    def pick(self, chosen: Int[np.ndarray, " chosen"]) -> "Frames":
        """Some of the frames, in batches of about the same size."""
        return _pick(self, jnp.asarray(chosen.astype(np.int32)))

    def sum(self, add: Callable[[Any, Total, Batch], Total], context: Any, zero: Total) -> Total:
        """One pass over the data: start from `zero`, and let total = add(context, total, batch) for each batch."""
        return _fold(add, context, zero, self)


@eqx.filter_jit
def _fold(add: Callable[[Any, Total, Batch], Total], context: Any, zero: Total, frames: Frames) -> Total:
    def step(total: Total, part: Frames) -> tuple[Total, None]:
        good = ~jnp.isnan(part.counts)
        batch = Batch(jnp.where(good, part.counts, 0), good.astype(part.counts.dtype), part.index)
        return add(context, total, batch), None

    return jax.lax.scan(step, zero, frames)[0]


@eqx.filter_jit
def batch_frames(y: Float[Array, "frames *detector"], scan: Scan, modes: int) -> Frames:
    """Lay out stored frames for fitting."""
    counts = from_stored(y, scan)
    return _in_batches(counts, jnp.arange(len(y), dtype=jnp.int32), max(1, _BATCH_PIXELS // (modes * y[0].size)))


@eqx.filter_jit
def _pick(frames: Frames, chosen: Int[Array, " chosen"]) -> Frames:
    return _in_batches(frames.flat()[chosen], chosen, frames.counts.shape[1])


def _in_batches(counts: Float[Array, "frames *detector"], index: Int[Array, " frames"], most: int) -> Frames:
    batches = math.ceil(len(counts) / most)
    size = math.ceil(len(counts) / batches)
    filler = [(0, batches * size - len(counts))]
    counts = jnp.pad(counts, filler + [(0, 0)] * (counts.ndim - 1), constant_values=jnp.nan)
    return Frames(counts.reshape(batches, size, *counts.shape[1:]), jnp.pad(index, filler).reshape(batches, size))
