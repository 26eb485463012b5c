"""What a fit sees of the measured frames: sums over them, taken a batch at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..model.forward import from_stored, in_units
from ..model.scan import Scan


class Batch(NamedTuple):
    """Some frames, zero frequency first. A pixel that is not to be used has weight 0 and counts 0."""

    counts: Float[Array, "batch *detector"]
    weight: Float[Array, "batch *detector"]
    index: Int[Array, " batch"]  # type: ignore[assignment]


def as_batch(counts: Float[Array, "batch *detector"], index: Int[Array, " batch"]) -> Batch:
    """From frames with NaN in the pixels that are not to be used."""
    good = ~jnp.isnan(counts)
    return Batch(jnp.where(good, counts, 0), good.astype(counts.dtype), index)


class Sum(NamedTuple):
    """A sum over batches. It must be a true sum, since the totals of threads and devices are added."""

    zero: Callable[[Any], Any]
    """From the context to an empty total."""
    add: Callable[[Any, Any, Batch], Any]
    """From the context, the total and a batch to the new total."""


class Frames(Protocol):
    """What a fit needs of its data. `Resident` and `Blocks` provide it."""

    @property
    def parts(self) -> int:
        """The frames are dealt into this many random parts."""

    def take(self, wanted: Int[Array, "*some"]) -> Float[Array, "*some_and_detector"]:
        """A few frames, with NaN in bad pixels."""

    def sum(self, terms: Sum, context: Any, first: Any = 0, count: Any = None) -> Any:
        """The total over `count` parts from the `first` on, or over all. The context is a pytree of arrays."""


class FirstParts(NamedTuple):
    """Does the job of `Frames` with some of their parts."""

    whole: Frames
    parts: int

    def take(self, wanted: Int[Array, "*some"]) -> Float[Array, "*some_and_detector"]:
        return self.whole.take(wanted)

    def sum(self, terms: Sum, context: Any, first: Any = 0, count: Any = None) -> Any:
        return self.whole.sum(terms, context, first, self.parts if count is None else count)


class Conversion(eqx.Module):
    """From stored frames to those that are fitted: in units of the mean, zero frequency first, and NaN where bad."""

    scan: Scan
    unit: Float[Array, ""]
    drops_empty: Bool[Array, ""]
    """Whether a frame without a photon is taken for a lost exposure."""

    def __call__(self, y: Float[Array, "*frames"]) -> Float[Array, "*frames"]:
        y = in_units(y, self.scan, self.unit)
        empty = self.drops_empty & ~jnp.any(y > 0, range(-len(self.scan.origin), 0), keepdims=True)
        return from_stored(jnp.where(empty, jnp.nan, y), self.scan)
