"""A pass over blocks of frames on this process's devices, and its sum over all processes."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxtyping import Array, Float, Int

from ..errors import LostProcessError
from .frames import Batch, Total, as_batch

AXIS = "frames"


class Block(eqx.Module):
    """A row of batches for each device, of which the first `live` hold frames."""

    counts: Float[Array, "devices batches batch *detector"]
    index: Int[Array, "devices batches batch"]
    live: Int[Array, " devices"]


def local_mesh() -> Mesh | None:
    """This process's devices, unless there is just one in all."""
    return Mesh(np.array(jax.local_devices()), (AXIS,)) if jax.device_count() > 1 else None


def split(rows: Any, mesh: Mesh | None) -> Any:
    """Put each row of some arrays on its own device."""
    return jax.device_put(rows, mesh and NamedSharding(mesh, Spec(AXIS)))


def copy_to_all(context: Any, mesh: Mesh | None) -> Any:
    """Put some arrays on every device."""
    if mesh is None:
        return context
    arrays, rest = eqx.partition(context, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, NamedSharding(mesh, Spec())), rest)


@functools.partial(jax.jit, static_argnames="mesh")
def _zero_rows(like: Total, mesh: Mesh | None) -> Total:
    rows = jax.tree.map(lambda leaf: jnp.zeros((mesh.size if mesh else 1, *leaf.shape), leaf.dtype), like)
    return jax.lax.with_sharding_constraint(rows, NamedSharding(mesh, Spec(AXIS))) if mesh else rows


def zero_rows(like: Total, mesh: Mesh | None) -> Total:
    """An empty total for each device."""
    return _zero_rows(copy_to_all(like, mesh), mesh)


@eqx.filter_jit(donate="all-except-first")
def add_block(inputs: tuple[Callable[[Any, Total, Batch], Total], Any, Block, Mesh | None], rows: Total) -> Total:
    """Let each device add its own batches to its own total. Nothing passes between devices."""
    add, context, block, mesh = inputs
    arrays, rest = eqx.partition(context, eqx.is_array)

    def on_device(arrays: Any, block: Block, rows: Total) -> Total:
        def step(n: Array, total: Total) -> Total:
            return add(eqx.combine(arrays, rest), total, as_batch(block.counts[0, n], block.index[0, n]))

        total = jax.lax.fori_loop(0, block.live[0], step, jax.tree.map(lambda row: row[0], rows))
        return jax.tree.map(lambda leaf: leaf[None], total)

    if mesh is None:
        return on_device(arrays, block, rows)
    # Outside shard_map, XLA would gather a whole batch on every device for its FFT.
    specs = (Spec(), Spec(AXIS), Spec(AXIS))
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=Spec(AXIS), check_vma=False)(
        arrays, block, rows
    )


@jax.jit
def _sum_rows(lanes: list[Total]) -> Total:
    return jax.tree.map(lambda *rows: functools.reduce(jnp.add, rows)[0], *lanes)


@functools.partial(jax.jit, static_argnames="mesh")
def all_reduce(rows: Total, mesh: Mesh) -> Total:
    """The sum of every device's row, on every device. It is a pass's only traffic."""
    summed = jax.shard_map(lambda own: jax.lax.psum(own, AXIS), mesh=mesh, in_specs=Spec(AXIS), out_specs=Spec())(rows)
    return jax.tree.map(lambda row: row[0], summed)


def grand_total(lanes: list[Total], mesh: Mesh | None) -> Total:
    """The sum over all threads, devices and processes, as plain arrays on the default device."""
    if mesh is None:
        return _sum_rows(lanes)
    everywhere = Mesh(np.array(jax.devices()), (AXIS,))
    sharding = NamedSharding(everywhere, Spec(AXIS))

    def joined(rows: Array) -> Array:
        own = [shard.data for shard in rows.addressable_shards]
        return jax.make_array_from_single_device_arrays((everywhere.size, *rows.shape[1:]), sharding, own)

    (rows,) = jax.block_until_ready(lanes)
    try:
        total = jax.block_until_ready(all_reduce(jax.tree.map(joined, rows), everywhere))
        # By way of the host, the total is tied to no device, and the programs that follow are compiled once.
        return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf.addressable_data(0))), total)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or "RESOURCE_EXHAUSTED" in str(error):
            raise
        raise LostProcessError("another process of this run has stopped, or cannot be reached") from error
