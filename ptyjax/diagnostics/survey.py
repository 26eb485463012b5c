"""What the frames show before any fit."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..numerics.arrays import Values, namespace
from ..numerics.elementary import divide, sqrt

# Saturation shows as this many times more pixels at the highest count than at the next, and at least _PILE of them.
_PILE_UP = 3
_PILE = 10
# Frames that are not counted may have steps so small that the photons would overflow.
_LEAST_STEP = 1e-12


class Survey(NamedTuple):
    mean: Float[Values, "*detector"]
    """The mean frame, and 0 in bad pixels."""
    contrasts: Float[Values, " frames"]
    """How far each frame's amplitudes are from the mean frame's, noise aside. They are small for a weak object."""
    read_noise: Float[Values, ""]
    """The RMS of the negative counts."""
    level: Float[Values, ""]
    """The counts of the pixel that a typical photon lands in."""
    photon: Float[Values, ""]
    """The step from the lowest count to the next. It is one photon in counted frames, and otherwise nearly 0."""
    saturation: Float[Values, ""]
    """The count at which pixels pile up, or infinity."""

    @property
    def contrast(self) -> Float[Values, ""]:
        """That of the most unusual frames, bar a few."""
        return namespace(self.contrasts).sort(self.contrasts)[-1 - len(self.contrasts) // 30]


def _by_chance(mean: Float[Values, "*detector"], photon: Float[Values, ""]) -> Float[Values, "*detector"]:
    """The mean of (√counts − √mean)² under Poisson noise, to a few per cent."""
    photon = photon + _LEAST_STEP * mean.max()
    photons = divide(mean, photon)
    rest = 0.25 + 0.75 * namespace(mean).exp(-0.57 * photons)
    return 2 * photon * photons * rest / (photons + rest + (photons * (photons + rest)) ** 0.5)


def survey(counts: Float[Values, "frames *detector"]) -> Survey:
    """Look at some frames, which have NaN in bad pixels."""
    xp = namespace(counts)
    good = counts == counts
    axes = tuple(range(1, counts.ndim))
    counts = xp.where(good, counts, 0)
    positive = counts.clip(0)
    negative = counts.clip(max=0)
    mean = divide(counts.sum(axis=0), good.sum(axis=0, dtype=counts.dtype)).clip(0)
    lowest = xp.where(good, positive, np.inf).min()
    photon = xp.where(positive > lowest, positive - lowest, mean.max()).min()
    distances = xp.sum(good * ((xp.sqrt(positive) - xp.sqrt(mean)) ** 2 - _by_chance(mean, photon)), axes)
    read_noise = sqrt(divide(xp.sum(negative**2), xp.count_nonzero(negative) * xp.ones((), counts.dtype)))
    return Survey(mean, sqrt(distances / mean.sum()), read_noise, xp.sum(mean**2) / mean.sum(), photon, pile_up(counts))


def pile_up(counts: Float[Values, "frames *detector"]) -> Float[Values, ""]:
    """The count at which pixels pile up, or infinity."""
    xp = namespace(counts)
    top = counts.max()
    at_top = counts == top
    piles = [xp.count_nonzero(at) for at in (at_top, counts == xp.where(at_top, 0, counts).max())]
    return xp.where((piles[0] >= _PILE) & (piles[0] > _PILE_UP * piles[1]), top, np.inf)
