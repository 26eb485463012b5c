"""Frames in one array on one device, which is the only kind that can be traced."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .batches import Sum, as_batch


class Resident(eqx.Module):
    """Does the job of `Frames`, for all of a small scan or a sample of a large one."""

    counts: Float[Array, "frames *detector"]
    """Converted."""
    numbers: Int[Array, " frames"]
    """Of these frames in the scan."""
    table: Int[Array, "parts batches batch"]
    """Indices into `counts`, and −1 for none."""

    @property
    def parts(self) -> int:
        return len(self.table)

    def take(self, wanted: Int[Array, "*some"]) -> Float[Array, "*some_and_detector"]:
        return self.counts[wanted]

    def sum(self, terms: Sum, context: Any, first: Any = 0, count: Any = None) -> Any:
        if count is None and isinstance(self.counts, jax.core.Tracer):
            return _total(terms, self, context, None)  # A loop of a known length has a derivative.
        return _total(terms, self, context, (first, first + (self.parts if count is None else count)))


@functools.partial(jax.jit, static_argnums=0)
def _total(terms: Sum, frames: Resident, context: Any, parts: tuple[Any, Any] | None) -> Any:
    batches, rows = frames.table.shape[1], frames.table.reshape(-1, frames.table.shape[2])

    def add(n: Array, total: Any) -> Any:
        present = (rows[n] >= 0).reshape(-1, *[1] * (frames.counts.ndim - 1))
        counts = jnp.where(present, frames.counts[rows[n]], jnp.nan)
        return terms.add(context, total, as_batch(counts, frames.numbers[rows[n]]))

    first, last = (0, frames.parts) if parts is None else parts
    return jax.lax.fori_loop(first * batches, last * batches, add, terms.zero(context))
