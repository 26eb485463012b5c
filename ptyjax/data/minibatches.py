"""Which frames make each minibatch. It depends on the scan and the seed alone, so all machines take like steps."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..numerics.compiling import rounded_up

FEWEST_STEPS = 12
"""A pass has at least this many steps, for as long as a minibatch has the fewest frames."""
_MOST_STEPS = 48
_FEWEST_FRAMES = 4
# In between, a minibatch has this many pixels, and this many times the object's, which outweighs the update.
_PIXELS = 2**16
_OBJECTS = 1.5
# A minibatch never has more pixels than this, since a scan that streams must hold it.
_MOST_PIXELS = 2**24


class Minibatches(NamedTuple):
    """A table with a row for each minibatch: first those of the training frames, and then those of the held-out."""

    table: Int[np.ndarray, "most_steps batch"]
    """Frame numbers, and −1 for none. A column has a run of consecutive frames, so each row is spread over the scan."""
    steps: int
    """How many rows have frames."""
    training_steps: int
    capacity: int
    """The frames that the fit's arrays have rows for."""

    def in_order(self) -> Int[np.ndarray, "most_steps batch"]:
        """The table for a plain sum: each column rises, so that frames which stream are read in runs."""
        return np.sort(self.table.astype(np.uint32), axis=0).astype(np.int32)  # Unsigned, −1 comes last.

    def shuffled(self, seed: int) -> Int[np.ndarray, "most_steps batch"]:
        """The table in another order, in which a frame keeps its column, and is held out or not as before.

        If every pass took the same steps, the frames' own unknowns would learn the errors of those steps, and grow.
        """
        parts = np.split(self.table, [self.training_steps, self.steps])
        return np.concatenate([np.random.default_rng(seed).permuted(part, axis=0) for part in parts])


def sample_minibatches(
    held_out: Bool[np.ndarray, " frames"],
    capacity: int,
    frame_pixels: int,
    object_pixels: int,
    seed: int,
    scans: int = 1,
) -> Minibatches:
    """Share the frames of one of so many scans among minibatches.

    The table's shape depends on the capacity and not on how many frames there are, so like scans share their programs.
    """
    fewest_steps = math.ceil(FEWEST_STEPS / scans)
    efficient = min(max(_PIXELS, _OBJECTS * object_pixels) / frame_pixels, capacity / fewest_steps)
    batch = min(max(efficient, capacity / math.ceil(_MOST_STEPS / scans**2)), _MOST_PIXELS / frame_pixels)
    columns = rounded_up(_FEWEST_FRAMES * math.ceil(batch / _FEWEST_FRAMES))
    used_columns = min(columns, _FEWEST_FRAMES * math.ceil(len(held_out) / fewest_steps / _FEWEST_FRAMES))
    training = _in_columns(np.flatnonzero(~held_out), used_columns, seed)
    table = np.concatenate([training, _in_columns(np.flatnonzero(held_out), used_columns, seed)])
    rows = max(math.ceil(capacity / columns), min(fewest_steps, capacity // _FEWEST_FRAMES + 1)) + 1
    padded = np.pad(table, [(0, rows - len(table)), (0, columns - used_columns)], constant_values=-1)
    return Minibatches(padded.astype(np.int32), len(table), len(training), capacity)


def _in_columns(numbers: Int[np.ndarray, " frames"], columns: int, seed: int) -> Int[np.ndarray, "steps columns"]:
    steps = math.ceil(len(numbers) / columns)
    runs = [np.pad(run, (0, steps - len(run)), constant_values=-1) for run in np.array_split(numbers, columns)]
    return np.random.default_rng(seed).permuted(np.stack(runs, axis=1), axis=0)
