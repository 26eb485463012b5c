"""The measured frames, and sums over them taken a batch at a time."""

import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..model.forward import from_stored
from ..model.scan import Scan
from ..numerics.elementary import divide

Total = TypeVar("Total")

# The pixels of a batch. On a CPU its waves stay in the cache from the patch to the gradient; an accelerator needs more.
_CPU_BATCH, _ACCELERATOR_BATCH = 2**17, 2**22


class Batch(eqx.Module):
    """Some frames, zero frequency first. A pixel that is not to be used has weight 0 and counts 0."""

    counts: Float[Array, "batch *detector"]
    weight: Float[Array, "batch *detector"]
    index: Int[Array, " batch"]


def as_batch(counts: Float[Array, "batch *detector"], index: Int[Array, " batch"]) -> Batch:
    """From frames with NaN in the pixels that are not to be used."""
    good = ~jnp.isnan(counts)
    return Batch(jnp.where(good, counts, 0), good.astype(counts.dtype), index)


def batch_size(shape: tuple[int, ...], modes: int) -> int:
    """The frames in a batch, such that the last batch is nearly full."""
    pixels = _CPU_BATCH if jax.default_backend() == "cpu" else _ACCELERATOR_BATCH
    return math.ceil(shape[0] / math.ceil(shape[0] / max(1, pixels // (modes * math.prod(shape[1:])))))


class Conversion(eqx.Module):
    """From stored frames to those that are fitted: in units of the mean, zero frequency first, and NaN where bad."""

    scan: Scan
    unit: Float[Array, ""]
    drops_empty: Bool[Array, ""]
    """Whether a frame without a photon is taken for a lost exposure."""

    def __call__(self, y: Float[Array, "*frames"]) -> Float[Array, "*frames"]:
        y = y if self.scan.mask is None else jnp.where(self.scan.mask, jnp.nan, y)
        empty = self.drops_empty & ~jnp.any(y > 0, range(-len(self.scan.origin), 0), keepdims=True)
        return from_stored(jnp.where(empty, jnp.nan, y * divide(1, self.unit)), self.scan)


class Frames(Protocol):
    """What a fit needs of its data. `Batches` and `Share` provide it."""

    @property
    def batches(self) -> int: ...

    def take(self, wanted: Int[Array, "*some"]) -> Float[Array, "*some_and_detector"]:
        """A few frames, with NaN in bad pixels."""

    def pick(self, chosen: Int[np.ndarray, " chosen"]) -> "Frames":
        """The data of some frames only."""

    def sum(self, add: Callable[[Any, Total, Batch], Total], context: Any, zero: Total) -> Total:
        """One pass over the data: start from `zero`, and let total = add(context, total, batch) for each batch."""


class Batches(eqx.Module):
    """Frames in one array, which may be traced, with NaN in bad pixels and in the frames that fill the last batch."""

    counts: Float[Array, "batches batch *detector"]
    index: Int[Array, "batches batch"]

    @property
    def batches(self) -> int:
        return len(self.counts)

    @eqx.filter_jit
    def take(self, wanted: Int[Array, "*some"]) -> Float[Array, "*some_and_detector"]:
        return self.counts.reshape(-1, *self.counts.shape[2:])[wanted]

    def pick(self, chosen: Int[np.ndarray, " chosen"]) -> "Batches":
        index = jnp.asarray(chosen.astype(np.int32))
        return in_batches(self.take(index), index, min(len(chosen), self.counts.shape[1]))

    @eqx.filter_jit
    def sum(self, add: Callable[[Any, Total, Batch], Total], context: Any, zero: Total) -> Total:
        def step(total: Total, part: Batches) -> tuple[Total, None]:
            return add(context, total, as_batch(part.counts, part.index)), None

        return jax.lax.scan(step, zero, self)[0]


@eqx.filter_jit
def in_batches(counts: Float[Array, "frames *detector"], index: Int[Array, " frames"], size: int) -> Batches:
    """Lay out converted frames, and their numbers, in batches of a size."""
    filler = [(0, -len(counts) % size)]
    counts = jnp.pad(counts, filler + [(0, 0)] * (counts.ndim - 1), constant_values=jnp.nan)
    return Batches(counts.reshape(-1, size, *counts.shape[1:]), jnp.pad(index, filler).reshape(-1, size))
