"""A run of minibatches, as a compiled program sees it."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from ..model.likelihood import Batch


class Block(eqx.Module):
    """On several devices, each has some columns of `rows` and `numbers`, and the counts of those."""

    counts: Float[Array, "frames *detector"]
    rows: Int[Array, "most_steps batch"]
    numbers: Int[Array, "most_steps batch"]
    """With `counts` and `rows`, as in `Batch`."""
    first: Int[Any, ""]
    """The number of its first minibatch in a pass."""
    steps: Int[Any, ""]
    """How many it has. The other rows are empty."""
    most: int = eqx.field(static=True, default=2**30)
    """The most frames that the device has room to compute at once."""
    axes: tuple[str, ...] = eqx.field(static=True, default=())
    """Of the mesh of devices."""

    def batch(self, step: Any) -> Batch:
        return Batch(self.counts, self.rows[step], self.numbers[step])

    def summed(self, values: Any) -> Any:
        """Over all devices. It is a step's only traffic."""
        for axis in reversed(self.axes):
            values = jax.lax.psum(values, axis)
        return values
