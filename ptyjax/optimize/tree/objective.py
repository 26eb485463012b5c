"""The objective whose unknowns are a user's parameters."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ...data.block import Block
from ...data.frames import Passes
from ...model.backends import Backend
from ...model.gradient import Total, batch_total, wanted_for
from ...model.likelihood import Batch
from ...model.model import Model
from ...numerics.arrays import Values
from ...numerics.pairs import as_pairs
from ...numerics.tracing import TracedFunction
from ..objective import Objective, Preconditioner, Rates
from .scales import precondition


class BuiltObjective(Objective):
    """The frames of all scans are numbered through, one scan after another."""

    values: PyTree
    """The parameters, with pairs for complex arrays."""
    builders: tuple[TracedFunction, ...]
    """From the values and a scan's number to its placed model. Scans that are alike have one for all."""
    log_prior: TracedFunction | None
    """From the values to the penalty."""
    first_frames: Int[Values, " scans"]
    backends: tuple[Backend, ...] = eqx.field(static=True)
    """For each builder."""
    frame_pixels: int = eqx.field(static=True)

    def unknowns(self) -> PyTree:
        return self.values

    def with_unknowns(self, values: PyTree) -> Self:
        return self.replace(values=values)

    def model(self, unlike_scan: int, like_scan: Values | int) -> Model:
        """That of one scan, which is named as in `Block`."""
        built = self.builders[unlike_scan](self.values, jnp.asarray(like_scan, np.int32))
        return built.replace(backend=self.backends[unlike_scan])

    def total(self, batch: Batch, block: Block, adjust: Callable[[Model, Total], Model] | None = None) -> Total:
        """`adjust` may change the gradient in the model's arrays, before it goes on to the parameters."""
        is_free = self._free_arrays(block.unlike_scan)

        def free_part(values: PyTree) -> tuple[Model, Model]:
            model = self.with_unknowns(values).model(block.unlike_scan, block.like_scan)
            free, frozen = eqx.partition(model, is_free)
            return as_pairs(free), frozen

        free, pull_back, frozen = jax.vjp(free_part, self.values, has_aux=True)
        first = jnp.asarray(self.first_frames)[block.unlike_scan + block.like_scan]
        rows = jnp.where(jnp.asarray(self.active)[first + batch.numbers], batch.rows, -1)
        own = batch_total(
            free, frozen, batch._replace(rows=rows), self.likelihood, wanted_for(free, frozen), block.most
        )
        sums = jax.lax.dynamic_update_slice_in_dim(jnp.zeros((len(self.active), 3), own.sums.dtype), own.sums, first, 0)
        return Total(sums, pull_back(own.gradient if adjust is None else adjust(free, own))[0])

    def penalty(self) -> Float[Array, ""] | None:
        return None if self.log_prior is None else self.log_prior(self.values)

    def preconditioned(self, frames: Passes, rates: Rates) -> tuple[Self, Preconditioner]:
        return self, precondition(frames, self, rates)

    def on_xla(self) -> Self:
        return self.replace(backends=(Backend.XLA,) * len(self.backends))

    @property
    def pixels(self) -> int:
        return self.frame_pixels

    @property
    def size(self) -> int:
        """How many real unknowns there are."""
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.values))

    def _free_arrays(self, unlike_scan: int) -> Model:
        """For each of a model's arrays, whether it changes smoothly with the parameters."""
        number = jnp.zeros((), np.int32)
        built = TracedFunction(lambda values: self.with_unknowns(values).model(unlike_scan, number), self.values)
        shapes = jax.eval_shape(built, self.values)
        return jax.tree.map(
            lambda changes, like: changes and like.dtype.kind in "fc", built.depends_on_arguments(), shapes
        )
