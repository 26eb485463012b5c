"""The frames of a fit, and the passes of a program over them."""

import abc
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from ..errors import is_out_of_memory
from ..machine import free_memory, room_for_frames
from ..numerics.arrays import Tree, Values
from ..numerics.compiling import compiled
from .block import Block
from .devices import noticing_losses, on_devices, own_copy, replicated, sharded, sharded_block, whole_mesh
from .minibatches import Minibatches
from .stack import Stack, frames_in_a_chunk

# Fewer pixels than this are not worth sharding over several devices of one process.
_WORTH_SHARDING = 2**20
# A block that streams has about this many pixels.
_STREAMED_PIXELS = 2**23
# The sample has this many minibatches, of no more than so many pixels each.
_SAMPLE_STEPS = 4
_SAMPLE_PIXELS = 2**17

Shards = Int[np.ndarray, "devices steps shard"]
"""The columns of a table of minibatches that go to each of this process's devices."""


class Passes(abc.ABC):
    """Something that a program can be run over, block by block."""

    is_traced: bool
    """Whether it is inside `jax.jit`, `vmap` or `grad`, where programs are not compiled one by one."""

    @property
    @abc.abstractmethod
    def steps(self) -> int:
        """The minibatches of a pass."""

    @property
    @abc.abstractmethod
    def is_training(self) -> Bool[np.ndarray, " most_steps"]:
        """For each minibatch, whether its frames are training frames, as opposed to held out."""

    @abc.abstractmethod
    def run(
        self,
        program: Callable[..., Tree],
        state: Any,
        *context: object,
        order: Values | int | None = None,
        optimised: bool = True,
    ) -> Tree:
        """state = program(state, block, *context), for the blocks of one pass. `order` seeds the minibatches."""

    def call(
        self, program: Callable[..., Tree], *arguments: object, optimised: bool = True, donates: bool = False
    ) -> Tree:
        """Run a program that needs no frames, between two passes."""
        return (program if self.is_traced else compiled(program, optimised, donates))(*arguments)


class ScanLabel(eqx.Module):
    """Where a scan's blocks stand among those of a fit of several. The fields are as in `Block`."""

    like_scan: int = 0
    unlike_scan: int = eqx.field(static=True, default=0)


class OneScan(Passes):
    """The frames of one scan."""

    stack: Stack | Float[Array, "frames *detector"]
    """In the fit's unit, with zero frequency first, and NaN where nothing was measured."""
    minibatches: Minibatches
    label: ScanLabel

    @property
    @abc.abstractmethod
    def sample(self) -> Block:
        """A few small minibatches of training frames, which every process has on its first device."""

    @property
    def steps(self) -> int:
        return self.minibatches.steps

    @property
    def is_training(self) -> Bool[np.ndarray, " most_steps"]:
        return np.arange(len(self.minibatches.table)) < self.minibatches.training_steps


class Frames(OneScan):
    """One scan's frames: kept on the devices if they fit there, and otherwise read again in each pass.

    With several processes, all must call `run` together, unless the frames are `local`. Unless they
    `are_alike`, no few can stand for the rest, and the sample has them all.
    """

    is_traced = False
    stack: Stack

    def __init__(
        self,
        stack: Stack,
        minibatches: Minibatches,
        local: bool = False,
        label: ScanLabel | None = None,
        scans: int = 1,
        are_alike: bool = True,
    ) -> None:
        self.stack = stack
        self.minibatches = minibatches
        self.label = label or ScanLabel()
        is_small = stack.size < _WORTH_SHARDING and jax.process_count() == 1
        self._mesh = None if local or is_small else whole_mesh()
        own_bytes = stack.nbytes / (jax.process_count() if self._mesh else 1)
        self._streams = scans * own_bytes > _room()
        self._are_alike = are_alike
        self._kept: Block | None = None
        self._most = 2**30

    @functools.cached_property
    def sample(self) -> Block:
        table = self.minibatches.table
        shards = np.where(self.is_training[:, None], table, -1)[None]
        if self._are_alike:
            count = min(max(_SAMPLE_PIXELS // math.prod(self.stack.shape[1:]), 4), table.shape[1])
            used_columns = np.sum(table.max(axis=0) >= 0)
            columns = np.linspace(0, max(used_columns, count) - 1, count).round().astype(int)
            shards = shards[:, :_SAMPLE_STEPS, columns]
        return self._block(sharded(self._read(shards, shards.size), None), shards, 0, None)

    def run(
        self,
        program: Callable[..., Tree],
        state: Any,
        *context: object,
        order: Values | int | None = None,
        optimised: bool = True,
        first_step: int = 0,
    ) -> Tree:
        """The host waits for the end alone. A device out of memory keeps no frames, and then takes fewer at a time."""
        call = on_devices(program, self._mesh, optimised)
        first, context = replicated((state, context), self._mesh)
        while True:
            try:
                with noticing_losses():
                    state = first
                    for block in self._blocks(None if order is None else int(order), first_step):
                        if self._streams:  # Waiting keeps the reader no more than one block ahead.
                            jax.block_until_ready(state)
                        state = call(state, block, *context)
                    return own_copy(jax.block_until_ready(state), self._mesh)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
            self._use_less_memory()

    def own_shards(self, table: Int[np.ndarray, "steps batch"]) -> Shards:
        """Split a table among all devices, and keep this process's."""
        if self._mesh is None:
            return table[None]
        table = np.pad(table, [(0, 0), (0, -table.shape[1] % self._mesh.size)], constant_values=-1)
        every = np.reshape(np.split(table, self._mesh.size, axis=1), (*self._mesh.devices.shape, len(table), -1))
        return every[jax.process_index()]

    def _use_less_memory(self) -> None:
        if self._streams:
            self._most = min(self._most, self._shards(None).shape[2]) // 2
        self._streams = True
        self._kept = None
        if not self._most:
            raise MemoryError("the device cannot fit even one frame at a time; try --crop, --bin or fewer modes")

    def _shards(self, order: int | None) -> Shards:
        return self.own_shards(self.minibatches.in_order() if order is None else self.minibatches.shuffled(order))

    def _blocks(self, order: int | None, first_step: int) -> Iterator[Block]:
        if self._streams:
            yield from self._streamed_blocks(self._shards(order), first_step)
            return
        if self._kept is None:
            shards = self._shards(None)
            counts = sharded(self._read(shards, min(shards[0].size, self.minibatches.capacity)), self._mesh)
            self._kept = self._block(counts, shards, 0, self._mesh)
        if order is None and not first_step:
            yield self._kept
        else:
            yield self._block(self._kept.counts, self._shards(order), 0, self._mesh, first_step)

    def _streamed_blocks(self, shards: Shards, first_step: int) -> Iterator[Block]:
        step_pixels = shards.shape[2] * math.prod(self.stack.shape[1:])
        steps = min(max(_STREAMED_PIXELS // step_pixels, 1), self.steps)
        shards = np.pad(shards, [(0, 0), (0, steps), (0, 0)], constant_values=-1)
        for first in range(0, self.steps, steps):
            some = shards[:, first : first + steps]
            yield self._block(sharded(self._read(some, some[0].size), self._mesh), some, first, self._mesh, first_step)

    def _read(self, shards: Shards, room: int) -> Float[np.ndarray, "n *detector"]:
        """Each device's frames in rising order, and then zeros up to `room`."""
        counts = _aligned_zeros((len(shards), room, *self.stack.shape[1:]), self.stack.dtype)
        chunk = frames_in_a_chunk(self.stack.shape[1:])
        for own, shard in zip(counts, shards, strict=True):
            numbers = np.sort(shard[shard >= 0])
            for start in range(0, len(numbers), chunk):
                some = numbers[start : start + chunk]
                own[start : start + len(some)] = self.stack.read(some)
        return counts.reshape(-1, *counts.shape[2:])

    def _block(self, counts: jax.Array, shards: Shards, first: int, mesh: Mesh | None, first_step: int = 0) -> Block:
        rows = [np.where(shard >= 0, np.searchsorted(np.sort(shard[shard >= 0]), shard), -1) for shard in shards]
        indices: dict[str, Values | int] = {
            "rows": np.hstack(rows),
            "numbers": np.hstack([*shards]).clip(0),
            "first": first_step + first,
            "steps": min(shards.shape[1], self.steps - first),
            "like_scan": self.label.like_scan,
        }
        return sharded_block(counts, indices, mesh, unlike_scan=self.label.unlike_scan, most=self._most)


class TracedFrames(OneScan):
    """Does the job of `Frames` under `jax.jit`, `vmap` or `grad`: one array, on one device."""

    is_traced = True
    stack: Float[Array, "frames *detector"]
    # A traced seed chooses among this many orders.
    _ORDERS = 20

    def __init__(
        self, counts: Float[Array, "frames *detector"], minibatches: Minibatches, label: ScanLabel | None = None
    ) -> None:
        self.stack = counts
        self.minibatches = minibatches
        self.label = label or ScanLabel()

    @property
    def sample(self) -> Block:
        return self._block(self.minibatches.table[: min(_SAMPLE_STEPS, self.minibatches.training_steps)])

    def run(
        self,
        program: Callable[..., Tree],
        state: Any,
        *context: object,
        order: Values | int | None = None,
        optimised: bool = True,
        first_step: int = 0,
    ) -> Tree:
        table: Values = self.minibatches.table[: self.steps]
        if order is not None:
            tables = jnp.stack([self.minibatches.shuffled(seed)[: self.steps] for seed in range(self._ORDERS)])
            table = tables[order % self._ORDERS]
        return program(state, self._block(table, first_step), *context)

    def _block(self, table: Values, first: int = 0) -> Block:
        label = self.label
        rows = jnp.asarray(table)
        return Block(self.stack, rows, jnp.maximum(rows, 0), first, len(table), label.like_scan, label.unlike_scan)


class SeveralScans(Passes):
    """The frames of several scans, one scan after another."""

    def __init__(self, scans: Sequence[Frames | TracedFrames]) -> None:
        self.scans = scans
        self.is_traced = scans[0].is_traced

    @property
    def steps(self) -> int:
        return sum(scan.steps for scan in self.scans)

    @property
    def is_training(self) -> Bool[np.ndarray, " most_steps"]:
        return np.ones(self.steps, bool)

    def run(
        self,
        program: Callable[..., Tree],
        state: Any,
        *context: object,
        order: Values | int | None = None,
        optimised: bool = True,
    ) -> Tree:
        """Neighbouring scans are often alike, so with an `order` they come in a shuffled one."""
        numbers = np.arange(len(self.scans))
        if order is not None:
            numbers = np.random.default_rng(0 if self.is_traced else int(order)).permutation(numbers)
        done = 0
        for scan in (self.scans[number] for number in numbers.tolist()):
            state = scan.run(program, state, *context, order=order, optimised=optimised, first_step=done)
            done += scan.steps
        return state


def _room() -> int:
    """The bytes of frames that this process's devices may keep."""
    memory = jax.local_devices()[0].memory_stats() or {}
    free = memory.get("bytes_limit", 0) - memory.get("bytes_in_use", 0)
    if not free:
        return room_for_frames()
    # The frames pass through the host as one array.
    return int(min(jax.local_device_count() * free, free_memory()) // 2)


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Float[np.ndarray, "..."]:
    """Zeros that begin on a cache line, which a CPU device can take without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
