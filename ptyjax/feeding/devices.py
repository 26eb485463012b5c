"""A pass over blocks of frames on this process's devices, and its sum over all processes."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from jaxtyping import Array, Float, Int

from ..errors import LostProcessError, is_out_of_memory
from .batches import Sum, as_batch

AXIS = "frames"


class Block(NamedTuple):
    """A row of batches for each device."""

    counts: Float[Array, "devices batches batch *detector"]
    index: Int[Array, "devices batches batch"]  # type: ignore[assignment]


def local_mesh() -> Mesh | None:
    """This process's devices, unless there is just one in all."""
    return Mesh(np.array(jax.local_devices()), (AXIS,)) if jax.device_count() > 1 else None


def split(rows: Any, mesh: Mesh | None) -> Any:
    """Put each row of some arrays on its own device."""
    return jax.device_put(rows, mesh and NamedSharding(mesh, Spec(AXIS)))


def copy_to_all(arrays: Any, mesh: Mesh | None) -> Any:
    """Put some arrays on every device."""
    return arrays if mesh is None else jax.device_put(arrays, NamedSharding(mesh, Spec()))


@functools.partial(jax.jit, static_argnums=(0, 1))
def zero_rows(terms: Sum, mesh: Mesh | None, context: Any) -> Any:
    """An empty total for each device."""
    rows = jax.tree.map(
        lambda leaf: jnp.zeros((mesh.size if mesh else 1, *leaf.shape), leaf.dtype), terms.zero(context)
    )
    return jax.lax.with_sharding_constraint(rows, NamedSharding(mesh, Spec(AXIS))) if mesh else rows


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=2)
def add_block(terms: Sum, mesh: Mesh | None, rows: Any, context: Any, block: Block, batches: Int[Array, " 2"]) -> Any:
    """Let each device add a range of its own batches to its own total. Nothing passes between devices."""

    def on_device(rows: Any, context: Any, block: Block, batches: Array) -> Any:
        def add(n: Array, total: Any) -> Any:
            return terms.add(context, total, as_batch(block.counts[0, n], block.index[0, n]))

        total = jax.lax.fori_loop(batches[0], batches[1], add, jax.tree.map(lambda row: row[0], rows))
        return jax.tree.map(lambda leaf: leaf[None], total)

    if mesh is None:
        return on_device(rows, context, block, batches)
    # Outside shard_map, XLA would gather a whole batch on every device for its FFT.
    specs = (Spec(AXIS), Spec(), Spec(AXIS), Spec())
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=Spec(AXIS), check_vma=False)(
        rows, context, block, batches
    )


@jax.jit
def _sum_rows(lanes: list[Any]) -> Any:
    return jax.tree.map(lambda *rows: functools.reduce(jnp.add, rows)[0], *lanes)


@functools.partial(jax.jit, static_argnames="mesh")
def all_reduce(rows: Any, mesh: Mesh) -> Any:
    """The sum of every device's row, on every device. It is a step's only traffic."""
    summed = jax.shard_map(lambda own: jax.lax.psum(own, AXIS), mesh=mesh, in_specs=Spec(AXIS), out_specs=Spec())(rows)
    return jax.tree.map(lambda row: row[0], summed)


def grand_total(lanes: list[Any], mesh: Mesh | None) -> Any:
    """The sum over all threads, devices and processes, as plain arrays on the default device."""
    if mesh is None:
        return _sum_rows(lanes)
    (rows,) = jax.block_until_ready(lanes)
    devices, own = jax.devices(), jax.tree.map(lambda leaf: [shard.data for shard in leaf.addressable_shards], rows)
    if jax.default_backend() == "cpu" and jax.process_count() > 1:
        # When a process is lost, only the CPU device next to it in the ring notices. So each process sends just one.
        devices = list({device.process_index: device for device in reversed(devices)}.values())[::-1]
        first = devices[jax.process_index()]
        own = jax.tree.map(lambda leaf: [jax.device_put(np.asarray(leaf).sum(axis=0, keepdims=True), first)], rows)
    everywhere = Mesh(np.array(devices), (AXIS,))
    sharding = NamedSharding(everywhere, Spec(AXIS))

    def joined(leaf: Array, shards: list[Array]) -> Array:
        return jax.make_array_from_single_device_arrays((everywhere.size, *leaf.shape[1:]), sharding, shards)

    try:
        total = jax.block_until_ready(all_reduce(jax.tree.map(joined, rows, own), everywhere))
        # By way of the host, the total is tied to no device, and the programs that follow are compiled once.
        return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf.addressable_data(0))), total)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or is_out_of_memory(error):
            raise
        raise LostProcessError("another process of this run has stopped, or cannot be reached") from error
