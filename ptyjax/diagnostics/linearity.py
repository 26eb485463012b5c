"""Whether the frames are proportional to counts, as far as their noise shows."""

import numpy as np
from jaxtyping import Float

# The variance of counting noise grows as the level to the power 1. Under a square root or a logarithm it is below this.
_LEAST_GROWTH = 0.5
# A detector that counts has a variance of at least this many steps times the level.
_COUNTING = 0.25
# The levels that are compared: so many octaves below the brightest, each with this many pixels or more.
_OCTAVES = 6
_FEWEST_PIXELS = 200
_SAMPLE_PIXELS = 2**18


def may_be_compressed(frames: Float[np.ndarray, "frames rows columns"]) -> bool:
    """Whether the noise of bright pixels is too low for counts. Read noise can do that too, so only a fit can tell."""
    frames = frames[:: 1 + frames.size // _SAMPLE_PIXELS]
    if min(frames.shape[1:]) < 8 or not np.nanmax(frames) > 0 or np.mean(frames < 0) > 0.01:
        return False
    levels, variances = _noise_by_level(frames)
    if len(levels) < 3 or not variances.min() > 0:
        return False
    is_whole = not np.any(frames[0] % 1 > 0)
    if is_whole and variances[-1] > _COUNTING * levels[-1] and np.any(frames == 1):
        return False
    return bool(np.polyfit(np.log(levels), np.log(variances), 1)[0] < _LEAST_GROWTH)


def _noise_by_level(frames: Float[np.ndarray, "frames rows columns"]) -> tuple[np.ndarray, np.ndarray]:
    """Third differences along both axes pass little but the noise. What all frames share is taken out first."""
    changes = frames - np.nan_to_num(frames).mean(axis=0)
    squares = (np.diff(np.diff(changes, 3, axis=1), 3, axis=2) / 20) ** 2
    middles = frames[:, 1:-1, 1:-1]
    levels = (middles[:, 1:, 1:] + middles[:, :-1, 1:] + middles[:, 1:, :-1] + middles[:, :-1, :-1]) / 4
    is_good = np.isfinite(squares) & (levels > 0)
    if not is_good.any():
        return np.zeros(0), np.zeros(0)
    squares = squares[is_good]
    levels = levels[is_good]
    octaves = np.floor(np.log2(np.quantile(levels, 0.995) / levels))
    groups = [octaves == octave for octave in range(_OCTAVES)][::-1]
    groups = [group for group in groups if group.sum() >= _FEWEST_PIXELS]
    # The median of a squared Gaussian is 0.455 of its variance.
    return np.array([np.median(levels[g]) for g in groups]), np.array([np.median(squares[g]) / 0.455 for g in groups])
