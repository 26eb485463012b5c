"""Cross-validation: frames that are held out of a fit, how well it predicts them, and the one rule for choices."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..data.frames import OneScan
from ..model.model import Model, predicted
from ..numerics.arrays import Scalar, Values, namespace
from .doubts import doubt_of_response
from .noise import Noise, read_noise
from .prediction import Prediction, prediction
from .survey import Survey

CLEAR = 0.2
"""A gain is clear if it is this share of the misfit above the noise."""
# It must also be this many standard errors, and this share of the whole misfit, which a frame's own unknowns gain by
# chance.
_STANDARD_ERRORS = 2.5
_LEAST_GAIN = 0.01
# One frame in so many is held out, within these limits, unless there are fewer than so many in all.
_ONE_IN = 10
_FEWEST = 3
_MOST = 256
_FEWEST_IN_ALL = 12
# Up to this many frames, those at the scan's rim are not held out: the others could not predict them.
_RIM_MATTERS = 1500
# Frames are predicted for the host this many pixels at a time, which are also enough to show the noise.
_PREDICTED_PIXELS = 2**18
_FEWEST_COMPARED = 12


def position_groups(positions: Float[np.ndarray, "frames axes"]) -> Int[np.ndarray, " frames"]:
    """For each frame, the number of the first one whose position is in the same pixel."""
    pixels = np.round(positions - positions.min(axis=0)).astype(int)
    _, firsts, groups = np.unique(np.ravel_multi_index(tuple(pixels.T), pixels.max(axis=0) + 1), True, True)
    return firsts[groups]


def choose_held_out(positions: Float[np.ndarray, "frames axes"], seed: int) -> Bool[np.ndarray, " frames"]:
    """Draw the frames that a fit is not to see. Those at one position go together, or they would predict each other."""
    firsts, groups = np.unique(position_groups(positions), return_inverse=True)
    return _held_out_positions(positions[firsts], seed)[groups]


def _held_out_positions(positions: Float[np.ndarray, "count axes"], seed: int) -> Bool[np.ndarray, " count"]:
    """Evenly over the scan's time."""
    count = len(positions)
    candidates = np.arange(count)
    if _FEWEST_IN_ALL <= count <= _RIM_MATTERS:
        squared = sum(np.subtract.outer(along, along) ** 2 for along in positions.T)
        reach = 2 * np.median(np.partition(squared, 4)[:, 4]) + 1e-9
        crowding = np.exp(-squared / reach).sum(axis=1)
        candidates = np.sort(np.argsort(-crowding, kind="stable")[: 2 * count // 3])
    return draw_held_out(candidates, count, seed)


def draw_held_out(candidates: Int[np.ndarray, " some"], count: int, seed: int) -> Bool[np.ndarray, " count"]:
    """The same from among some frames, with no regard for where they are."""
    held_out = np.zeros(count, bool)
    if count >= _FEWEST_IN_ALL:
        runs = np.array_split(candidates, int(np.clip(count // _ONE_IN, _FEWEST, _MOST)))
        held_out[list(map(np.random.default_rng(seed).choice, runs))] = True
    return held_out


@np.errstate(invalid="ignore", over="ignore")
def wins(
    rival: Float[Values, " held_out"], holder: Float[Values, " held_out"], by_noise: Scalar, share: float = CLEAR
) -> Bool[Values, ""]:
    """Whether a rival fit replaces the one that holds its place. Every choice of the default solver is made so.

    Args:
        rival: Each held-out frame's misfit under the rival.
        holder: The same under the other.
        by_noise: The misfit that noise alone would give a frame.
        share: Of the holder's misfit above the noise, what the rival must gain.
    """
    xp = namespace(rival, holder, by_noise)
    gain = 1 - rival.sum() / (holder.sum() + 1e-30)
    # Frames differ in their gains, but a real gain has one sign in nearly all of them.
    gains = 2 * (holder - rival) / (holder + rival + 1e-30)
    standard_error = gains.std() / max(len(rival) - 1, 1) ** 0.5
    is_significant = gain >= xp.maximum(_STANDARD_ERRORS * standard_error, _LEAST_GAIN)
    above_noise = xp.nan_to_num(1 - by_noise / (holder.mean() + 1e-30), nan=1)
    return xp.where(xp.isfinite(holder.sum()), is_significant & (gain > share * above_noise), xp.isfinite(rival.sum()))


@dataclasses.dataclass(frozen=True)
class Validator:
    """Sets a placed model against some of a scan's frames."""

    frames: OneScan
    model: Model
    active: Bool[Values, " frames"]
    seen: Survey
    noise_leeway: float = 1.1
    """The most by which the noise may exceed, in variance, what neighbouring pixels show of it."""

    @property
    def is_small(self) -> bool:
        """Whether a few slow loops over all frames take less time than it would to compile fast ones."""
        return self.frames.minibatches.capacity * self.seen.mean.size <= _PREDICTED_PIXELS

    def predicted(self, rows: Int[np.ndarray, " some"]) -> Float[Values, "some *detector"]:
        """The model's frames. On the host they come in chunks of one size, which need one program."""
        if self.frames.is_traced:
            return predicted(self.model, rows)
        each = max(_PREDICTED_PIXELS // self.seen.mean.size, 2)
        chunks = np.resize(rows.astype(np.int32), (-(-len(rows) // each), each))
        parts = [self.frames.call(predicted, self.model, some, optimised=not self.is_small) for some in chunks]
        return np.concatenate(jax.device_get(parts))[: len(rows)]

    def noise(self, among: Int[np.ndarray, " some"] | None = None) -> Noise:
        """That of some of these frames, or of all."""
        return read_noise(*self._compared(among, _PREDICTED_PIXELS), self.seen.photon)

    def prediction(self, among: Int[np.ndarray, " some"] | None = None, noise: Noise | None = None) -> Prediction:
        """How well it predicts some of these frames, or of all.

        Unless it is given, the noise is read from the same frames, since a fit takes up some of that in its own.
        """
        compared = self._compared(among, 2 * _PREDICTED_PIXELS)
        return prediction(*compared, noise or read_noise(*compared, self.seen.photon), self.noise_leeway)

    def doubt_of_response(self, noise: Noise) -> str:
        """In words, if some of the frames are not in proportion to the model."""
        model, counts = map(np.asarray, self._compared(None, _PREDICTED_PIXELS))
        return doubt_of_response(model, counts, noise)

    def _compared(self, among: Int[np.ndarray, " some"] | None, pixels: int) -> tuple[Values, Values]:
        """The model's frames and the counts, for about so many pixels, with NaN for counts that say nothing of it."""
        among = np.arange(len(self.frames.stack)) if among is None else among
        count = min(max(pixels // self.seen.mean.size, _FEWEST_COMPARED), len(among))
        rows = np.sort(np.random.default_rng(0).choice(among, count, replace=False))
        counts = self.frames.stack[rows]
        is_active = jax.device_get(self.active)[rows].reshape(-1, *[1] * (counts.ndim - 1))
        is_usable = is_active & (counts < self.seen.saturation)
        return self.predicted(rows), namespace(counts).where(is_usable, counts, np.nan)
