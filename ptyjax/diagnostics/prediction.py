"""How well a model predicts what differs from frame to frame."""

from typing import NamedTuple

from jaxtyping import Float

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


def prediction(
    model: Float[Values, "frames *detector"], counts: Float[Values, "frames *detector"], noise: Noise, leeway: float
) -> Prediction:
    """From a few frames, with NaN where they do not count. One that is merely brighter says nothing of the object.

    The noise may have `leeway` times its estimated variance.
    """
    xp = namespace(model, counts)
    good = counts == counts
    axes = tuple(range(1, model.ndim))
    model, counts, number = xp.where(good, model, 0), xp.where(good, counts, 0), good.sum(axis=0, dtype=model.dtype)
    scales = divide(model.sum() / len(model), model.sum(axes, keepdims=True))
    means = [divide(xp.sum(scales * frames, axis=0), number) for frames in (model, counts)]
    said, seen = (good * (scales * frames - mean) for frames, mean in zip((model, counts), means, strict=True))
    weight = 1 / (means[0].clip(0) + DARK)
    chance = good * scales**2 * (noise.read_variance + noise.gain * counts) * (1 - divide(1, number))
    varying, missed, chance = (xp.sum(weight * term) for term in (seen**2, (seen - said) ** 2, chance))
    excess = xp.maximum(missed - xp.array([leeway, 1], chance.dtype) * chance, 0)
    explained = xp.maximum(varying - missed, 0)
    unexplained, at_most = xp.where(explained > 0, divide(excess, excess + explained), 1.0 * (excess > 0))
    information = divide(said**2, noise.read_variance + noise.gain / weight).sum() / len(model)
    return Prediction(unexplained, divide(xp.sum(weight * said * seen), xp.sum(weight * said**2)), information, at_most)
