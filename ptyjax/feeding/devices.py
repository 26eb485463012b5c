"""Running one program on all devices of all processes, each with its share of a block."""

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
from ..numerics.compiling import compiled
from .block import Block

# Sums go over a process's own devices first. Each device then has a link to another process, and notices its loss.
AXES = ("processes", "devices")


def whole_mesh() -> Mesh | None:
    """All devices, unless there is just one."""
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    return Mesh(np.reshape(devices, (jax.process_count(), -1)), AXES) if len(devices) > 1 else None  # type: ignore[arg-type]


_SPECS: Any = {
    "counts": Spec(AXES),
    "rows": Spec(None, AXES),
    "numbers": Spec(None, AXES),
    "first": Spec(),
    "steps": Spec(),
}


def placed(own: Any, mesh: Mesh | None, spec: Spec = _SPECS["counts"]) -> jax.Array:
    """From this process's share of an array to the whole, on the devices."""
    if mesh is None:
        return jax.device_put(own)
    if spec != Spec():
        return jax.make_array_from_process_local_data(NamedSharding(mesh, spec), own)
    copies = [jax.device_put(own, device) for device in mesh.local_devices]
    return jax.make_array_from_single_device_arrays(np.shape(own), NamedSharding(mesh, spec), copies)


def shared_out(counts: jax.Array, indices: list[Any], most: int, mesh: Mesh | None) -> Block:
    """The block with these placed counts, and this process's share of its other arrays."""
    pairs = zip(indices, list(_SPECS.values())[1:], strict=True)
    arrays = [placed(np.asarray(own, np.int32), mesh, spec) for own, spec in pairs]
    return Block(counts, *arrays, most=most, axes=() if mesh is None else AXES)  # type: ignore[misc, arg-type]


def copied_to_all(values: Any, mesh: Mesh | None) -> Any:
    return values if mesh is None else jax.tree.map(lambda own: placed(own, mesh, Spec()), values)


def own_copy(values: Any, mesh: Mesh | None) -> Any:
    """By way of the host, which ties it to no device, so that the programs that follow are compiled once."""
    return values if mesh is None else jax.device_get(jax.tree.map(lambda leaf: leaf.addressable_data(0), values))


@functools.cache
def on_devices(program: Callable[..., Any], mesh: Mesh | None, hastily: bool = False) -> Callable[..., Any]:
    """The compiled `program(state, block, *context)`. All but the block is the same on every device."""

    @functools.wraps(program)
    def spread(state: Any, block: Block, *context: Any) -> Any:
        # Outside shard_map, XLA would gather a whole batch on every device for its FFT.
        specs = (Spec(), dataclasses.replace(block, **_SPECS), *[Spec()] * len(context))
        return jax.shard_map(program, mesh=mesh, in_specs=specs, out_specs=Spec(), check_vma=False)(
            state, block, *context
        )

    return compiled(program if mesh is None else spread, hastily)


@contextlib.contextmanager
def noticing_losses() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if jax.process_count() == 1 or is_out_of_memory(error):
            raise
        raise LostProcessError("another process of this run has stopped, or cannot be reached") from error


def _add_up(_: None, block: Block) -> jax.Array:
    return block.summed(block.counts.sum(axis=0))


def _summed_over_processes(own: np.ndarray) -> np.ndarray:
    """All must ask together, so each waits here for the others."""
    mesh, columns = whole_mesh(), np.zeros((1, jax.local_device_count()))
    shares = np.zeros((columns.size, *own.shape), own.dtype)
    shares[0] = own
    block = shared_out(placed(shares, mesh), [columns, columns, 0, 0], 1, mesh)
    with noticing_losses():
        return own_copy(jax.block_until_ready(on_devices(_add_up, mesh)(None, block)), mesh)


def in_any_process(holds: bool) -> bool:
    """Whether something holds in any process."""
    return holds if jax.process_count() == 1 else bool(_summed_over_processes(np.array(holds, np.float32)))


def from_first_process(values: np.ndarray | jax.Array) -> np.ndarray:
    """Process 0's values. What each process has computed alone may differ in its last bits, and must not decide."""
    if jax.process_count() == 1:
        return np.asarray(values)
    own = np.asarray(values) if jax.process_index() == 0 else np.zeros_like(values)
    return _summed_over_processes(own).astype(own.dtype)
