"""Which frames make a step of the fit, and which of those each thread or device takes."""

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Int

# The pixels of a batch. On a CPU its waves stay in the cache from the patch to the gradient; an accelerator needs more.
_CPU_BATCH, _ACCELERATOR_BATCH = 2**17, 2**22
# A smaller part than this gives too noisy a gradient, and more parts than this gain nothing.
_FEWEST_FRAMES, _MOST_PARTS = 16, 64
# Parts grow to fill a batch, and to outweigh the update of the object, for as long as there are this many.
_ENOUGH_PARTS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Deal:
    """Random parts, each with one frame of every run of consecutive frames, so that each is spread over the scan."""

    table: Int[np.ndarray, "parts runs"]
    """Frame numbers, and −1 where the last runs fall short."""
    batch: int
    """The most frames to compute at once."""

    def among(self, workers: int) -> Int[np.ndarray, "workers parts batches batch"]:
        """Give each worker the same runs of every part, and so one stretch of the file."""
        parts, runs = self.table.shape
        each = math.ceil(runs / workers)
        batches = math.ceil(each / self.batch)
        shares = _padded(self.table, workers * each).reshape(parts, workers, each).swapaxes(0, 1)
        return _padded(shares, batches * math.ceil(each / batches)).reshape(workers, parts, batches, -1)


def _padded(table: Int[np.ndarray, "*rows n"], length: int) -> Int[np.ndarray, "*rows length"]:
    return np.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, length - table.shape[-1])], constant_values=-1)


def deal(shape: tuple[int, ...], object_pixels: int, modes: int, seed: int) -> Deal:
    """The parts for frames of this shape. Up to eight CPU devices, they do not depend on the machine."""
    count, pixels, on_cpu = shape[0], math.prod(shape[1:]), jax.default_backend() == "cpu"
    batch = _CPU_BATCH if on_cpu else _ACCELERATOR_BATCH
    efficient = max(batch * (1 if on_cpu else jax.device_count()), 2.4 * object_pixels) / pixels
    runs = max(_FEWEST_FRAMES, 2 * jax.device_count(), count / _MOST_PARTS, min(efficient, count / _ENOUGH_PARTS))
    runs = min(count, 4 * math.ceil(runs / 4))
    parts = math.ceil(count / runs)
    numbers = _padded(np.arange(count, dtype=np.int32), runs * parts).reshape(runs, parts)
    return Deal(np.random.default_rng(seed).permuted(numbers, axis=1).T, max(1, batch // (modes * pixels)))
