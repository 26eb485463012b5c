"""This process's share of a large scan: dealt to its devices in blocks, and held there or read again in each pass."""

import dataclasses
import functools
import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from ..machine import cores, room_for_frames
from ..model.stack import Stack
from .devices import Block, add_block, copy_to_all, grand_total, local_mesh, split, zero_rows
from .frames import Batch, Conversion, Total, batch_size

# A device gets this many batches at a time, which hides the cost of a call.
_BLOCK_BATCHES = 16
# One CPU device leaves cores idle, so up to this many threads feed it. Each has a gradient and a block of its own.
_MOST_LANES = 8
_READING = threading.Lock()


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_LANES, "ptyjax")


@dataclasses.dataclass(frozen=True, eq=False)
class Share:
    """Does the job of `Frames`, outside `jax.jit`. With several processes, all must take each pass together."""

    stack: Stack
    conversion: Conversion
    own: Int[np.ndarray, " own"]
    """The numbers of the frames that this process reads."""
    batch: int
    row: int
    """The batches that a block holds for each device. Being fixed, one program serves any choice of frames."""
    lanes: int
    mesh: Mesh | None

    @property
    def batches(self) -> int:
        return math.ceil(len(self.stack) / self.batch)

    def take(self, wanted: Int[Array, "*some"]) -> Float[Array, "*some_and_detector"]:
        """A few frames, of any process's share."""
        return _convert(self.conversion, self.stack[np.asarray(wanted)])

    def pick(self, chosen: Int[np.ndarray, " chosen"]) -> "Share":
        """Some of the frames. Each stays with its process."""
        return dataclasses.replace(self, own=np.intersect1d(self.own, chosen))

    def sum(self, add: Callable[[Any, Total, Batch], Total], context: Any, zero: Total) -> Total:
        """One pass over the data of all processes. `add` must be a sum, since the parts' totals are added."""
        context, double, held = copy_to_all(context, self.mesh), jax.config.read("jax_enable_x64"), self._held

        def run(lane: int) -> Total:
            with jax.enable_x64(double):  # The setting belongs to a thread.
                rows = zero_rows(zero, self.mesh)
                for n in range(lane, len(self._parts), self.lanes):
                    block = held[n] if held else self._block(self._parts[n])
                    # Waiting keeps the reader no more than one block ahead.
                    rows = add_block((add, context, block, self.mesh), jax.block_until_ready(rows))
                return jax.block_until_ready(rows)

        lanes = list(_threads().map(run, range(self.lanes))) if self.lanes > 1 else [run(0)]
        return grand_total(lanes, self.mesh)

    @property
    def _devices(self) -> int:
        return self.mesh.size if self.mesh else 1

    @functools.cached_property
    def _parts(self) -> list[Int[np.ndarray, " frames"]]:
        """The frames of each block: whole batches, and as many blocks for each lane."""
        batches = math.ceil(len(self.own) / self.batch)
        blocks = self.lanes * math.ceil(batches / (self.lanes * self._devices * self.row))
        parts = np.split(self.own, self.batch * (np.arange(1, blocks) * batches // max(blocks, 1)))
        return [part for part in parts if len(part)]

    @functools.cached_property
    def _held(self) -> list[Block]:
        """All blocks if there is room for them on the devices, and otherwise none."""
        memory = jax.local_devices()[0].memory_stats() or {}
        free = memory.get("bytes_limit", 0) - memory.get("bytes_in_use", 0)
        room = self._devices * free // 2 if free else room_for_frames()
        fits = len(self.own) * self.stack.nbytes // len(self.stack) <= room
        return [self._block(part) for part in self._parts] if fits else []

    def _block(self, part: Int[np.ndarray, " frames"]) -> Block:
        with _READING:
            frames = self.stack.read(part)
        edges = self.batch * (np.arange(self._devices + 1) * math.ceil(len(part) / self.batch) // self._devices)
        counts = np.empty((self._devices, self.row * self.batch, *frames.shape[1:]), frames.dtype)
        index = np.zeros(counts.shape[:2], np.int32)
        for device, mine in enumerate(map(slice, edges, edges[1:])):
            size = len(part[mine])
            counts[device, :size], counts[device, size:], index[device, :size] = frames[mine], np.nan, part[mine]
        shape = (self._devices, self.row, self.batch)
        live = (np.diff(edges) // self.batch).astype(np.int32)
        stored, *rest = split((counts.reshape(shape + frames.shape[1:]), index.reshape(shape), live), self.mesh)
        return Block(_convert(copy_to_all(self.conversion, self.mesh), stored), *rest)


_convert = jax.jit(Conversion.__call__)


def own_share(stack: Stack, conversion: Conversion, modes: int) -> Share:
    """Processes take consecutive runs of the same batches that one device would take."""
    batch, mesh = batch_size(stack.shape, modes), local_mesh()
    batches, processes, process = math.ceil(len(stack) / batch), jax.process_count(), jax.process_index()
    first, last = (batch * (n * batches // processes) for n in (process, process + 1))
    lanes = min(cores(), _MOST_LANES, batches) if mesh is None and jax.default_backend() == "cpu" else 1
    row = min(_BLOCK_BATCHES, math.ceil(batches / (lanes * jax.device_count())))
    return Share(stack, conversion, np.arange(first, min(last, len(stack))), batch, row, lanes, mesh)
