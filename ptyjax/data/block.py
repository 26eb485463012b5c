"""A run of minibatches, as a compiled program sees it."""

import equinox as eqx
import jax
from jaxtyping import Array, Float, Int

from ..model.likelihood import Batch
from ..numerics.arrays import Tree, Values


class Block(eqx.Module):
    """On several devices, each has some columns of `rows` and `numbers`, and the counts of those."""

    counts: Float[Array, "frames *detector"]
    rows: Int[Array, "most_steps batch"]
    numbers: Int[Array, "most_steps batch"]
    """With `counts` and `rows`, as in `Batch`."""
    first: Int[Values, ""] | int
    """The number of its first minibatch in a pass."""
    steps: Int[Values, ""] | int
    """How many minibatches it has. The other rows are empty."""
    like_scan: Int[Values, ""] | int = 0
    """Which scan they are from, among scans that share their programs."""
    unlike_scan: int = eqx.field(static=True, default=0)
    """The same, among scans that each have programs of their own."""
    most: int = eqx.field(static=True, default=2**30)
    """The most frames that the device has room to compute at once."""
    axes: tuple[str, ...] = eqx.field(static=True, default=())
    """Of the mesh of devices."""

    def batch(self, step: Int[Array, ""]) -> Batch:
        """One minibatch."""
        return Batch(self.counts, self.rows[step], self.numbers[step])

    def whole(self) -> Batch:
        """All its frames."""
        return Batch(self.counts, self.rows.ravel(), self.numbers.ravel())

    def summed(self, values: Tree) -> Tree:
        """Over all devices. It is a step's only traffic."""
        for axis in reversed(self.axes):
            values = jax.lax.psum(values, axis)
        return values
