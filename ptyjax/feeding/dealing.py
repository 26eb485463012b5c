"""Which frames make each minibatch. It depends on the scan and the seed alone, so all machines take like steps."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..numerics.compiling import rounded_up

# A pass has at most this many steps, and at least this many for as long as a minibatch has so many frames.
_MOST_STEPS, _FEWEST_STEPS, _FEWEST_FRAMES = 48, 12, 4
# In between, a minibatch has this many pixels, and this many times the object's, which outweighs the update.
_PIXELS, _OBJECTS = 2**16, 1.5
# A minibatch never has more pixels than this, since a scan that streams must hold it.
_MOST_PIXELS = 2**24


class Deal(NamedTuple):
    table: Int[np.ndarray, "most_steps batch"]
    """Frame numbers, and −1 for none. A column has a run of consecutive frames, so each row is spread over the scan."""
    steps: int
    """The rows that have frames."""
    teaching: int
    """The rows before those of the held-out frames."""
    room: int
    """The frames that the fit's arrays have rows for."""

    def in_order(self) -> Int[np.ndarray, "most_steps batch"]:
        """For a plain sum: each column rises, so that frames which stream are read in runs."""
        return np.sort(self.table.astype(np.uint32), axis=0).astype(np.int32)  # Unsigned, −1 comes last.

    def shuffled(self, seed: int) -> Int[np.ndarray, "most_steps batch"]:
        """The table in another order, in which a frame keeps its column, and is held out or not as before.

        If every pass took the same steps, the frames' own numbers would learn the errors of those steps, and grow.
        """
        parts = np.split(self.table, [self.teaching, self.steps])
        return np.concatenate([np.random.default_rng(seed).permuted(part, axis=0) for part in parts])


def deal(held_out: Bool[np.ndarray, " frames"], room: int, frame_pixels: int, object_pixels: int, seed: int) -> Deal:
    """The table's shape depends on the frames that there is `room` for, and not on how many there are."""
    efficient = min(max(_PIXELS, _OBJECTS * object_pixels) / frame_pixels, room / _FEWEST_STEPS)
    most = min(max(efficient, room / _MOST_STEPS), _MOST_PIXELS / frame_pixels)
    columns = rounded_up(_FEWEST_FRAMES * math.ceil(most / _FEWEST_FRAMES))
    width = min(columns, _FEWEST_FRAMES * math.ceil(len(held_out) / _FEWEST_STEPS / _FEWEST_FRAMES))
    parts = []
    for numbers in (np.flatnonzero(~held_out), np.flatnonzero(held_out)):
        steps = math.ceil(len(numbers) / width)
        runs = [np.pad(run, (0, steps - len(run)), constant_values=-1) for run in np.array_split(numbers, width)]
        parts.append(np.random.default_rng(seed).permuted(np.stack(runs, axis=1), axis=0))
    table = np.concatenate(parts).astype(np.int32)
    spare = [
        (0, max(math.ceil(room / columns), min(_FEWEST_STEPS, room // _FEWEST_FRAMES + 1)) + 1 - len(table)),
        (0, columns - width),
    ]
    return Deal(np.pad(table, spare, constant_values=-1), len(table), len(parts[0]), room)
