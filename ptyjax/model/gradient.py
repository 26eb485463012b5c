"""The misfit of some frames of a model, and its gradient in the model's arrays. Every fit is made of this."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..numerics.arrays import Tree
from ..numerics.pairs import Pair, as_pairs, from_pairs
from ..numerics.tracing import TracedFunction
from .backends import Backend, Wanted, frames_at_once, misfit_and_gradients
from .likelihood import Batch, Likelihood
from .model import Model, exposures, scene_of
from .patches import extend


class Total(NamedTuple):
    """A sum over frames."""

    sums: Float[Array, "frames 3"]
    """For each frame its misfit, Σ (√model − √counts)² and Σ counts."""
    gradient: PyTree


def batch_total(
    free: Model, frozen: Model, batch: Batch, likelihood: Likelihood, wanted: Wanted, most: int = 2**30
) -> Total:
    """The sums of a batch, and their misfit's gradient, no more than `most` frames at a time.

    Args:
        free: The arrays of a placed model that the gradient is taken in, with pairs for complex ones. The rest is None.
        frozen: The rest.
    """
    total = functools.partial(_total, most=most)
    arguments = (free, frozen, batch, likelihood, wanted)
    if frozen.backend is Backend.XLA or jax.tree.leaves(free.propagator):
        return total(*arguments, has_kernel=False)
    if frozen.backend is Backend.KERNEL:
        return total(*arguments, has_kernel=True)
    on_cpu, elsewhere = (functools.partial(total, has_kernel=has_kernel) for has_kernel in (True, False))
    return jax.lax.platform_dependent(*arguments, cpu=on_cpu, default=elsewhere)


def joined(free: Model, frozen: Model) -> Model:
    """The whole model."""
    return eqx.combine(from_pairs(free), frozen)


def wanted_for(free: Model, frozen: Model) -> Wanted:
    """Which of the kernel's gradients the free arrays need."""
    exposure = TracedFunction(lambda own: exposures(joined(own, frozen), slice(1))[-1], free).depends_on_arguments()
    return Wanted(probe=exposure.probe, shots=bool(exposure.shift or exposure.focus or exposure.tilt))


def in_chunks(add: Callable[[Tree, Batch], Tree], total: Tree, batch: Batch, most: int) -> Tree:
    """total = add(total, chunk), for chunks of equal size with no more than `most` frames."""
    count = -(-len(batch.rows) // most)
    if count == 1:
        return add(total, batch)
    spare = (0, -len(batch.rows) % count)
    rows = jnp.pad(batch.rows, spare, constant_values=-1).reshape(count, -1)
    numbers = jnp.pad(batch.numbers, spare).reshape(count, -1)

    def step(total: Tree, chunk: tuple[Array, Array]) -> tuple[Tree, None]:
        return add(total, batch._replace(rows=chunk[0], numbers=chunk[1])), None

    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), total, (rows, numbers))[0]


def _total(
    free: Model, frozen: Model, batch: Batch, likelihood: Likelihood, wanted: Wanted, *, has_kernel: bool, most: int
) -> Total:
    """The object's gradient is summed in place over the chunks, and folded back onto a periodic object at the end."""
    model = joined(free, frozen)

    def extended(x: Pair) -> Pair:
        return jax.tree.map(lambda part: extend(part.reshape(-1, *model.shape), model.window, model.periodic), x)

    x, fold = jax.vjp(extended, as_pairs(model.object) if free.object is None else free.object)
    others = free.replace(object=None)
    frozen = frozen.replace(object=model.object)

    def add(total: tuple[Array, Pair, Model], some: Batch) -> tuple[Array, Pair, Model]:
        sums, in_object, in_others = total
        scene, pull_back = jax.vjp(lambda own: scene_of(joined(own, frozen), some.numbers), others)
        own_sums, in_object, in_scene = misfit_and_gradients(
            x, model.corners[some.numbers], scene, has_kernel, likelihood, some, in_object, wanted
        )
        present = jnp.where(some.rows >= 0, some.numbers, len(sums))
        in_others = jax.tree.map(jnp.add, in_others, pull_back(in_scene)[0])
        return sums.at[present].add(own_sums, mode="drop"), in_object, in_others

    no_sums = jnp.zeros((len(model.corners), 3), model.real_type)
    most = min(most, frames_at_once(scene_of(model, slice(1)), has_kernel, likelihood))
    in_object, in_others = jax.tree.map(jnp.zeros_like, (x, others))
    sums, in_object, in_others = in_chunks(add, (no_sums, in_object, in_others), batch, most)
    return Total(sums, in_others.replace(object=None if free.object is None else fold(in_object)[0]))


def on_xla(model: Model) -> Model:
    """The model, or a part of one, for a program that is to be differentiated."""
    return model.replace(backend=Backend.XLA)
