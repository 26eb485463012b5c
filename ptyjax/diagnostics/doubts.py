"""Signs that a fit has taken a fault into its image. It may then leave little of the frames, and yet be wrong."""

import numpy as np
import scipy
from jaxtyping import Float

from .noise import DARK, Noise
from .prediction import differences

# The counts are pooled in so many levels of the model, and the detector's pixels in so many groups by their brightness.
_LEVELS = 12
_GROUPS = 5
# A curve counts if it is the first share of what differs between frames, and the second of the misfit above the noise.
_OF_SIGNAL = 0.008
_OF_MISFIT = 0.12
# The groups may differ by this share in the contrast that they ask for.
_MOST_SPREAD = 0.2
# A correction lasts if most of so many frames in a row share it. One frame in so many may have one of this many steps.
_IN_A_ROW = 5
_ONE_IN = 16
_MOST_STEPS = 0.6
_MOST_PIXELS = 1.5

_CURVE = (
    "Bright and dim pixels disagree about its contrast, as when a counter loses photons or overflows, or faint counts "
    "were cut. Give the raw counts, or --response, or --saturation."
)


def doubt_of_response(
    model: Float[np.ndarray, "frames *detector"], counts: Float[np.ndarray, "frames *detector"], noise: Noise
) -> str:
    """In words, if the counts are not in proportion to the model. They are NaN where they do not count."""
    is_good = ~np.isnan(counts)
    model = np.where(is_good, model, 0).astype(float)
    counts = np.where(is_good, counts, 0).astype(float)
    said, seen, featureless, _ = differences(model, counts, is_good)
    weight = 1 / (featureless.clip(0) + DARK)
    signal = np.sum(weight * said**2, axis=0)
    if not signal.sum() > 0:
        return ""

    amplitudes = np.sqrt(model.clip(0))[is_good]
    levels = np.minimum(_LEVELS * amplitudes / (np.quantile(amplitudes, 0.9995) + 1e-30), _LEVELS).astype(int)
    residuals = (np.sqrt(weight) * (counts - model))[is_good]
    curve = np.sum(np.bincount(levels, residuals) ** 2 / np.bincount(levels).clip(1))
    misfit = np.sum(residuals**2) - np.sum((weight * (noise.read_variance + noise.gain * model))[is_good])
    is_curved = curve > max(_OF_SIGNAL * signal.sum(), _OF_MISFIT * misfit)

    # Each group holds an equal share of the signal.
    order = np.argsort(featureless.sum(axis=0), axis=None)
    groups = np.minimum(_GROUPS * np.cumsum(signal.ravel()[order]) / signal.sum(), _GROUPS - 1).astype(int)
    borne_out, predicted = (
        np.bincount(groups, sums.ravel()[order]) for sums in (np.sum(weight * said * seen, 0), signal)
    )
    contrasts = borne_out[predicted > 0] / predicted[predicted > 0]
    return _CURVE if is_curved or np.ptp(contrasts) > _MOST_SPREAD else ""


def doubt_of_positions(stated: Float[np.ndarray, "frames axes"], found: Float[np.ndarray, "frames axes"]) -> str:
    """In words, if runs of frames were moved by much of a step, beyond any common scale or turn."""
    basis = np.c_[stated, np.ones(len(stated))]
    moves = found - basis @ np.linalg.lstsq(basis, found)[0]
    if not abs(moves).max() > _MOST_PIXELS:
        return ""
    lasting = np.linalg.norm(scipy.ndimage.median_filter(moves, (_IN_A_ROW, 1)), axis=1)
    farthest = np.sort(lasting)[-max(len(stated) // _ONE_IN, _IN_A_ROW) :].mean()
    distinct = np.unique(stated, axis=0)
    step = np.median(scipy.spatial.KDTree(distinct).query(distinct, 2)[0][:, 1])
    if not farthest > max(_MOST_STEPS * step, _MOST_PIXELS):
        return ""
    return (
        f"Runs of frames had to be moved by {farthest / step:.1f} steps, near frame {lasting.argmax()}. Check the "
        "order of the positions. If a frame was lost, or the specimen slipped, fit the frames before and after that "
        "apart, with --frames."
    )
