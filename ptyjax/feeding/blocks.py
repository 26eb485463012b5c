"""This process's frames of a large scan: dealt to its devices in blocks, and held there or read again in each pass."""

import functools
import math
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..errors import is_out_of_memory
from ..machine import cores, room_for_frames
from ..model.stack import Stack
from .batches import Conversion, Sum
from .dealing import Deal
from .devices import Block, add_block, copy_to_all, grand_total, local_mesh, split, zero_rows

# A device gets up to this many batches at a time, which hides the cost of a call.
_BLOCK_BATCHES = 16
# One CPU device leaves cores idle, so up to this many threads feed it. Each has a gradient and a block of its own.
_MOST_LANES = 8
_READING = threading.Lock()
_convert = jax.jit(Conversion.__call__)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_LANES, "ptyjax")


class Blocks:
    """Does the job of `Frames`, outside `jax.jit`. With several processes, all must take each sum together."""

    def __init__(self, stack: Stack, conversion: Conversion, dealt: Deal) -> None:
        self._stack, self._conversion, self._mesh = stack, conversion, local_mesh()
        self.parts = len(dealt.table)
        self._lay_out(dealt, may_hold=True)

    def _lay_out(self, dealt: Deal, may_hold: bool) -> None:
        devices = self._mesh.size if self._mesh else 1
        threaded = self._mesh is None and jax.default_backend() == "cpu"
        lanes = min(cores(), _MOST_LANES, dealt.table.shape[1]) if threaded else 1
        table = dealt.among(jax.process_count() * lanes * devices)
        self._dealt, self._batches = dealt, table.shape[2]
        self.table = table.reshape(jax.process_count(), lanes, devices, -1, table.shape[3])[jax.process_index()]
        """The frames that this process reads, by lane, device and batch."""
        holds = may_hold and self.table.size * self._stack.nbytes // len(self._stack) <= self._room()
        self._held: dict[tuple[int, int], Block] | None = {} if holds else None
        most = self.table.shape[2] if holds else self._batches
        self._rows = math.ceil(most / math.ceil(most / _BLOCK_BATCHES))

    def _room(self) -> int:
        memory = jax.local_devices()[0].memory_stats() or {}
        free = memory.get("bytes_limit", 0) - memory.get("bytes_in_use", 0)
        return jax.local_device_count() * free // 2 if free else room_for_frames()

    def take(self, wanted: Int[Array, "*some"]) -> Float[Array, "*some_and_detector"]:
        """A few frames, of any process."""
        return _convert(self._conversion, self._stack[np.asarray(wanted)])

    def sum(self, terms: Sum, context: Any, first: Any = 0, count: Any = None) -> Any:
        """Over all processes. A device that runs out of memory gets no frames to hold, then smaller batches."""
        parts = range(int(first), int(first) + (self.parts if count is None else int(count)))
        while True:
            try:
                return grand_total(self._own_totals(terms, copy_to_all(context, self._mesh), parts), self._mesh)
            except jax.errors.JaxRuntimeError as error:
                if not is_out_of_memory(error):
                    raise
            batch = self.table.shape[3] // (1 if self._held is not None else 2)
            if not batch:
                raise MemoryError("the device cannot fit even one frame at a time; try --crop, --bin or fewer modes")
            self._lay_out(Deal(self._dealt.table, batch), may_hold=False)

    def _own_totals(self, terms: Sum, context: Any, parts: range) -> list[Any]:
        double = jax.dtypes.canonicalize_dtype(float) == np.float64

        def run(lane: int) -> Any:
            with jax.enable_x64(double):  # The setting belongs to a thread.
                rows = zero_rows(terms, self._mesh, context)
                for block, batches in self._blocks(lane, parts):
                    # Waiting keeps the reader no more than one block ahead.
                    rows = rows if self._held else jax.block_until_ready(rows)
                    rows = add_block(terms, self._mesh, rows, context, block, np.array(batches, np.int32))
                return jax.block_until_ready(rows)

        others = [_threads().submit(run, lane) for lane in range(1, len(self.table))]
        try:
            return [run(0), *(other.result() for other in others)]
        finally:
            for other in others:
                other.exception()

    def _blocks(self, lane: int, parts: range) -> Iterator[tuple[Block, tuple[int, int]]]:
        """The blocks that hold these parts, each with the range of its batches that belongs to them."""
        table, first, last = self.table[lane], parts.start * self._batches, parts.stop * self._batches
        if self._held is None:
            if len(parts) == self.parts:  # The order of a sum is free, and the file's own is the fastest to read.
                table = np.sort(table.reshape(len(table), -1).view(np.uint32)).view(np.int32).reshape(table.shape)
            for start in range(first, last, self._rows):
                wanted = table[:, start : min(start + self._rows, last)]
                yield self._read(wanted), (0, wanted.shape[1])
            return
        for start in range(first - first % self._rows, last, self._rows):
            if (lane, start) not in self._held:
                self._held[lane, start] = self._read(table[:, start : start + self._rows])
            yield self._held[lane, start], (max(first - start, 0), min(last - start, self._rows))

    def _read(self, wanted: Int[np.ndarray, "devices batches batch"]) -> Block:
        index = np.pad(wanted, [(0, 0), (0, self._rows - wanted.shape[1]), (0, 0)], constant_values=-1)
        counts = np.empty((index.size, *self._stack.shape[1:]), self._stack.dtype)
        order, absent = np.argsort(index, axis=None), np.sum(index < 0)
        counts[order[:absent]] = np.nan
        if absent < index.size:
            with _READING:
                counts[order[absent:]] = self._stack.read(index.ravel()[order[absent:]])
        stored, index = split((counts.reshape(index.shape + counts.shape[1:]), np.maximum(index, 0)), self._mesh)
        return Block(_convert(copy_to_all(self._conversion, self._mesh), stored), index)
