"""Running one program on all devices of all processes, each with its shard of a block."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from ..errors import LostProcessError, is_out_of_memory
from ..numerics.arrays import Tree, Values
from ..numerics.compiling import compiled
from .block import Block

# Sums go over a process's own devices first. Each device then has a link to another process, and notices its loss.
AXES = ("processes", "devices")
# How each array of a block is sharded.
_SPECS: dict[str, Any] = {
    "counts": Spec(AXES),
    "rows": Spec(None, AXES),
    "numbers": Spec(None, AXES),
    "first": Spec(),
    "steps": Spec(),
    "like_scan": Spec(),
}


def whole_mesh() -> Mesh | None:
    """All devices, unless there is just one."""
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    return Mesh(np.array(devices).reshape(jax.process_count(), -1), AXES) if len(devices) > 1 else None


def sharded(own: Values, mesh: Mesh | None, spec: Spec = _SPECS["counts"]) -> jax.Array:
    """From this process's shard of an array to the whole, on the devices."""
    if mesh is None:
        return jax.device_put(own)
    if spec != Spec():
        return jax.make_array_from_process_local_data(NamedSharding(mesh, spec), np.asarray(own))
    copies = [jax.device_put(own, device) for device in mesh.local_devices]
    return jax.make_array_from_single_device_arrays(np.shape(own), NamedSharding(mesh, spec), copies)


def sharded_block(counts: jax.Array, indices: dict[str, Values | int], mesh: Mesh | None, **static: Any) -> Block:
    """The block with these sharded counts, and this process's shard of each of its other arrays."""
    arrays: dict[str, Any] = {
        name: sharded(np.asarray(own, np.int32), mesh, _SPECS[name]) for name, own in indices.items()
    }
    return Block(counts, **arrays, **static, axes=() if mesh is None else AXES)


def replicated(tree: Tree, mesh: Mesh | None) -> Tree:
    """With a copy on every device."""
    return tree if mesh is None else jax.tree.map(lambda own: sharded(own, mesh, Spec()), tree)


def own_copy(tree: Tree, mesh: Mesh | None) -> Tree:
    """The inverse. By way of the host it is tied to no device, so that the programs that follow are compiled once."""
    return tree if mesh is None else jax.device_get(jax.tree.map(lambda leaf: leaf.addressable_data(0), tree))


@functools.cache
def on_devices(program: Callable[..., Tree], mesh: Mesh | None, optimised: bool = True) -> Callable[..., Tree]:
    """The compiled `program(state, block, *context)`. All but the block is the same on every device."""

    @functools.wraps(program)
    def on_each(state: Tree, block: Block, *context: object) -> Tree:
        # Outside shard_map, XLA would gather a whole batch on every device for its FFT.
        specs = (Spec(), dataclasses.replace(block, **_SPECS), *[Spec()] * len(context))
        mapped = jax.shard_map(program, mesh=mesh, in_specs=specs, out_specs=Spec(), check_vma=False)
        return mapped(state, block, *context)

    return compiled(program if mesh is None else on_each, optimised)


@contextlib.contextmanager
def noticing_losses() -> Iterator[None]:
    """Turn a sum over processes that fails into an error that says why."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or is_out_of_memory(error):
            raise
        raise LostProcessError("another process of this run has stopped, or cannot be reached") from error


def in_any_process(holds: bool) -> bool:
    """Whether something holds in any process. All must ask together."""
    return holds if jax.process_count() == 1 else bool(_summed_over_processes(np.array(holds, np.float32)))


def from_first_process(values: Values) -> np.ndarray:
    """Process 0's values. What each process has computed alone may differ in its last bits, and must not decide."""
    own = np.asarray(values)
    if jax.process_count() == 1:
        return own
    return _summed_over_processes(own if jax.process_index() == 0 else np.zeros_like(own)).astype(own.dtype)


def _summed_over_processes(own: np.ndarray) -> np.ndarray:
    mesh = whole_mesh()
    shards = np.zeros((jax.local_device_count(), *own.shape), own.dtype)
    shards[0] = own
    no_frames = np.zeros((1, len(shards)))
    indices: dict[str, Values | int] = {"rows": no_frames, "numbers": no_frames, "first": 0, "steps": 0, "like_scan": 0}
    block = sharded_block(sharded(shards, mesh), indices, mesh)
    with noticing_losses():
        return np.asarray(own_copy(jax.block_until_ready(on_devices(_add_up, mesh)(None, block)), mesh))


def _add_up(_: None, block: Block) -> jax.Array:
    return block.summed(block.counts.sum(axis=0))
