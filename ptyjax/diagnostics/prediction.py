"""How well a model predicts what differs from frame to frame."""

from typing import NamedTuple

from jaxtyping import Bool, Float

from ..numerics.arrays import Values, namespace
from ..numerics.elementary import divide
from .noise import DARK, Noise

UNEXPLAINED = 0.2
"""An image is in doubt if it misses more than this share of what differs between held-out frames, noise aside."""
CONFIRMED = 0.65
"""Or if they bear out less than this share of what it predicts."""


class Prediction(NamedTuple):
    unexplained: Float[Values, ""]
    """Of what differs from frame to frame, noise aside, the share that the model misses."""
    confirmed: Float[Values, ""]
    """Of what differs in the model, the share that the frames bear out. It needs no knowledge of the noise: whatever
    else the frames hold, it is 1 for a right image. On frames that the fit has seen, it is 1 for any."""
    information: Float[Values, ""]
    """The square of what differs in the model, over the noise's variance, summed over a frame."""
    unexplained_at_most: Float[Values, ""]
    """With no leeway for the noise."""

    @property
    def convinces(self) -> bool:
        return bool(self.unexplained < UNEXPLAINED and self.confirmed > CONFIRMED)


class Differences(NamedTuple):
    """From a featureless specimen, which would give each frame its share of the sum of all."""

    said: Float[Values, "frames *detector"]
    """Those of the model."""
    seen: Float[Values, "frames *detector"]
    """Those of the counts."""
    featureless: Float[Values, "frames *detector"]
    shares: Float[Values, "frames *detector"]


def differences(
    model: Float[Values, "frames *detector"],
    counts: Float[Values, "frames *detector"],
    is_good: Bool[Values, "frames *detector"],
) -> Differences:
    """The model and the counts are zero where they are not good."""
    totals = is_good * model.sum(tuple(range(1, model.ndim)), keepdims=True)
    shares = divide(totals, totals.sum(axis=0))
    featureless = shares * model.sum(axis=0)
    return Differences(model - featureless, counts - shares * counts.sum(axis=0), featureless, shares)


def prediction(
    model: Float[Values, "frames *detector"], counts: Float[Values, "frames *detector"], noise: Noise, leeway: float
) -> Prediction:
    """From a few frames, with NaN where they do not count. One that is merely brighter says nothing of the object.

    The noise may have `leeway` times its estimated variance.
    """
    xp = namespace(model, counts)
    is_good = counts == counts
    model = xp.where(is_good, model, 0)
    counts = xp.where(is_good, counts, 0)

    said, seen, featureless, shares = differences(model, counts, is_good)
    weight = 1 / (featureless.clip(0) + DARK)
    variances = is_good * (noise.read_variance + noise.gain * counts)
    by_chance = (1 - 2 * shares) * variances + shares**2 * variances.sum(axis=0)
    varying, missed, chance = (xp.sum(weight * term) for term in (seen**2, (seen - said) ** 2, by_chance))
    excess = xp.maximum(missed - xp.array([leeway, 1], chance.dtype) * chance, 0)
    explained = xp.maximum(varying - missed, 0)
    unexplained, at_most = xp.where(explained > 0, divide(excess, excess + explained), 1.0 * (excess > 0))
    confirmed = divide(xp.sum(weight * said * seen), xp.sum(weight * said**2))
    information = divide(said**2, noise.read_variance + noise.gain / weight).sum() / len(model)
    return Prediction(unexplained, confirmed, information, at_most)
