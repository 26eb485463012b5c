"""The frames of a fit: held on the devices if they fit there, and otherwise read again in each pass."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..errors import is_out_of_memory
from ..machine import free_memory, room_for_frames
from ..model.stack import Stack, frames_in_a_chunk
from .block import Block
from .dealing import Deal
from .devices import copied_to_all, noticing_losses, on_devices, own_copy, placed, shared_out, whole_mesh

# Fewer pixels than this are not worth dealing to several devices of one process.
_WORTH_SHARING = 2**20
# A block that streams has about this many pixels.
_STREAMED_PIXELS = 2**23
# The sample has this many minibatches, of no more than so many pixels each.
_SAMPLE_STEPS, _SAMPLE_PIXELS = 4, 2**17


class Frames:
    """With several processes, all must call `run` together. Those of a `local` fit do not meet."""

    def __init__(self, stack: Stack, dealt: Deal, local: bool = False) -> None:
        self.stack, self.dealt = stack, dealt
        self._mesh = None if local or (stack.size < _WORTH_SHARING and jax.process_count() == 1) else whole_mesh()
        self._holds, self._most = stack.nbytes / (jax.process_count() if self._mesh else 1) <= _room(), 2**30
        self._held: Any = None

    @functools.cached_property
    def sample(self) -> Block:
        """A few minibatches, which every process has on its first device."""
        table, pixels = self.dealt.table, math.prod(self.stack.shape[1:])
        count, width = min(max(_SAMPLE_PIXELS // pixels, 4), table.shape[1]), np.sum(table.max(axis=0) >= 0)
        columns = np.linspace(0, max(width, count) - 1, count).round().astype(int)
        wanted = np.where(np.arange(len(table))[:, None] < self.dealt.teaching, table, -1)[
            None, :_SAMPLE_STEPS, columns
        ]
        return self._block(placed(self._read(wanted, wanted.size), None), wanted, 0, None)

    def own_shares(self, table: Int[np.ndarray, "steps batch"]) -> Int[np.ndarray, "devices steps share"]:
        """The columns of a table that go to each of this process's devices."""
        if self._mesh is None:
            return table[None]
        table = np.pad(table, [(0, 0), (0, -table.shape[1] % self._mesh.size)], constant_values=-1)
        return np.reshape(np.split(table, self._mesh.size, axis=1), (*self._mesh.devices.shape, len(table), -1))[
            jax.process_index()
        ]

    def run(
        self, program: Callable[..., Any], state: Any, *context: Any, order: int | None = None, hastily: bool = False
    ) -> Any:
        """state = program(state, block, *context), for the blocks of one pass. The host waits for the end alone.

        `order` seeds the minibatches. A device out of memory holds no frames, and then takes fewer at a time.
        """
        call, given = on_devices(program, self._mesh, hastily), copied_to_all((state, context), self._mesh)
        while True:
            try:
                with noticing_losses():
                    state = given[0]
                    for block in self._blocks(order):
                        # Waiting keeps the reader no more than one block ahead.
                        state = call(state if self._holds else jax.block_until_ready(state), block, *given[1])
                    return own_copy(jax.block_until_ready(state), self._mesh)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
            self._most = self._most if self._holds else min(self._most, self._shares(None).shape[2]) // 2
            self._holds, self._held = False, None
            if not self._most:
                raise MemoryError("the device cannot fit even one frame at a time; try --crop, --bin or fewer modes")

    def _shares(self, order: int | None) -> Int[np.ndarray, "devices steps share"]:
        return self.own_shares(self.dealt.in_order() if order is None else self.dealt.shuffled(order))

    def _blocks(self, order: int | None) -> Iterator[Block]:
        if self._holds:
            if self._held is None:
                shares = self._shares(None)
                counts = placed(self._read(shares, min(shares[0].size, self.dealt.room)), self._mesh)
                self._held = self._block(counts, shares, 0, self._mesh)
            yield self._held if order is None else self._block(self._held.counts, self._shares(order), 0, self._mesh)
            return
        shares = self._shares(order)
        each = min(max(_STREAMED_PIXELS // (shares.shape[2] * math.prod(self.stack.shape[1:])), 1), self.dealt.steps)
        shares = np.pad(shares, [(0, 0), (0, each), (0, 0)], constant_values=-1)
        for first in range(0, self.dealt.steps, each):
            some = shares[:, first : first + each]
            yield self._block(placed(self._read(some, some[0].size), self._mesh), some, first, self._mesh)

    def _read(self, shares: Int[np.ndarray, "devices steps share"], room: int) -> Float[np.ndarray, "n *detector"]:
        """Each device's frames in rising order, and then zeros."""
        counts = _aligned((len(shares), room, *self.stack.shape[1:]), self.stack.dtype)
        step = frames_in_a_chunk(self.stack.shape[1:])
        for own, share in zip(counts, shares, strict=True):
            numbers = np.sort(share[share >= 0])
            for start in range(0, len(numbers), step):
                some = numbers[start : start + step]
                own[start : start + len(some)] = self.stack.read(some)
        return counts.reshape(-1, *counts.shape[2:])

    def _block(self, counts: Any, shares: Int[np.ndarray, "devices steps share"], first: int, mesh: Any) -> Block:
        rows = [np.where(share >= 0, np.searchsorted(np.sort(share[share >= 0]), share), -1) for share in shares]
        indices = [np.hstack(rows), np.hstack([*shares]).clip(0), first, min(shares.shape[1], self.dealt.steps - first)]
        return shared_out(counts, indices, self._most, mesh)


class TracedFrames:
    """Does the job of `Frames` under `jax.jit`, `vmap` or `grad`: one array, on one device."""

    def __init__(self, counts: Float[Array, "frames *detector"], dealt: Deal) -> None:
        self.stack, self.dealt = counts, dealt
        self.sample = self.block(dealt.table[: min(_SAMPLE_STEPS, dealt.steps)])
        self.whole = self.block(dealt.table[: dealt.steps])

    def block(self, table: Any) -> Block:
        return Block(self.stack, jnp.asarray(table), jnp.maximum(table, 0), 0, len(table))

    def run(self, program: Callable[..., Any], state: Any, *context: Any, hastily: bool = False) -> Any:
        return program(state, self.whole, *context)


def _room() -> int:
    memory = jax.local_devices()[0].memory_stats() or {}
    free = memory.get("bytes_limit", 0) - memory.get("bytes_in_use", 0)
    if not free:
        return room_for_frames()
    # The frames pass through the host as one array.
    return int(min(jax.local_device_count() * free, free_memory()) // 2)


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> Float[np.ndarray, "..."]:
    """Zeros that begin on a cache line, which a CPU device can take without a copy."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][: len(memory) - 64].view(dtype).reshape(shape)
