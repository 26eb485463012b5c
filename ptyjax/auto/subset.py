"""The subset of a large scan on which starts and effects are tried, so that those choices have a bounded cost."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float, Int

from ..data.frames import Frames
from ..data.minibatches import sample_minibatches
from ..data.stack import as_stack, sample_of
from ..diagnostics.validation import choose_held_out
from ..numerics.compiling import rounded_up
from ..solvers.fit_data import FitData

# A subset has this many pixels, within these limits on its frames.
_PIXELS = 2**20
_FEWEST_FRAMES = 128
_MOST_FRAMES = 256
# A scan up to this many times as large is used whole.
_NEARLY_WHOLE = 2
# Up to this many times, the subset has the whole's shapes, and so needs no programs of its own.
_SHARES_SHAPES = 10
# So many centres are considered.
_CENTRES = 64


def subset_of(data: FitData, seed: int) -> FitData:
    """The frames about the position that differs most from the rest. Each process has all of them."""
    count = int(np.clip(_PIXELS // data.seen.mean.size, _FEWEST_FRAMES, _MOST_FRAMES))
    if len(data) <= _NEARLY_WHOLE * count or data.stated.periodic:
        return data
    positions = data.stated.positions
    sampled = sample_of(data.frames.stack.shape)
    numbers = _neighbourhood(positions, sampled, np.asarray(data.seen.contrasts), count, min(data.window))
    held_out = choose_held_out(positions[numbers], seed)
    if len(data) <= _SHARES_SHAPES * count:
        capacity = data.frames.minibatches.capacity
        shape = data.stated.object_shape(data.window)
    else:
        capacity = count
        shape = np.ptp(positions[numbers], axis=0) + data.window
    minibatches = sample_minibatches(held_out, capacity, data.seen.mean.size, math.prod(map(rounded_up, shape)), seed)
    frames = Frames(as_stack(data.frames.stack[numbers]), minibatches, local=True)
    return dataclasses.replace(data, frames=frames, numbers=numbers, held_out=held_out)


def _neighbourhood(
    positions: Float[np.ndarray, "frames axes"],
    sampled: Int[np.ndarray, " some"],
    contrasts: Float[np.ndarray, " some"],
    count: int,
    window: int,
) -> Int[np.ndarray, " count"]:
    """So many frames about the centre near which the sampled ones have the most contrast.

    A dense scan is thinned, so that the subset spans at least half a window.
    """

    def distances(centre: np.ndarray) -> np.ndarray:
        return np.abs(positions - centre).max(axis=1)

    reach = max(np.sort(distances(np.median(positions, axis=0)))[count - 1], window / 4)
    low = positions.min(axis=0) + reach
    high = positions.max(axis=0) - reach
    centres = np.clip(positions[sampled[:: 1 + len(sampled) // _CENTRES]], np.minimum(low, high), np.maximum(low, high))
    is_near = np.abs(centres[:, None] - positions[sampled]).max(axis=2) <= reach
    apart = distances(centres[np.argmax(is_near @ contrasts / (is_near.sum(axis=1) + 1))])
    nearest = np.argsort(apart, kind="stable")[: max(np.sum(apart <= window / 4), count)]
    return np.sort(np.random.default_rng(0).choice(nearest, count, replace=False))
