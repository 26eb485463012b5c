"""How noisy the frames are, and which likelihood suits that.

A wrong object or probe leaves a residual that is smooth from pixel to pixel, because the probe hardly overlaps itself
at the longest lags. So the noise comes from the residual's differences, and holds for a poor fit too.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..model.likelihood import Distance, Likelihood, LikelihoodName
from ..numerics.arrays import Scalar, Values, namespace
from ..numerics.elementary import divide, sqrt
from ..numerics.variance import fit_variance, pool
from .survey import Survey

# Data have mean 1, and no pixel is expected above this. Pooling needs strengths of at most 1.
_BRIGHTEST = 1e6
# Darker pixels are pooled as one, since a pixel that seldom sees a photon says little about its own variance.
DARK = 0.3
# The third difference, with unit norm. It passes little but the longest lags.
_DIFFERENCE = [tap / 20**0.5 for tap in (1, -3, 3, -1)]
# The gain is estimated to a few per cent. Within this share of the counts' step, the detector counts single quanta.
_COUNTED = 0.08
# An offset of this size keeps the square root's gradient finite, and moves the minimum very little.
_OFFSET = 3e-4
# Once the size of a photon is known, the offset is at most this share of one.
_PHOTON_SHARE = 0.01
# Below this many photons in a typical bright pixel, the likelihood is Poisson's from the first pass. Minibatches need
# an offset of this share of one, or a lone count in the dark would throw them.
_DIM = 100.0
_ROUGH_SHARE = 0.1
# Comparing amplitudes is noticeably biased below this many photons in a typical bright pixel,
_FEW_PHOTONS = 5.0
# and in the dark field, which shows once the fit is within this many times the noise.
_MODEL_HOLDS = 1.12


class Noise(NamedTuple):
    """A count's variance is read_variance + gain·(expected counts)."""

    read_variance: Float[Values, ""]
    gain: Float[Values, ""]
    ratio: Float[Values, ""]
    """The RMS of the residual over that of the noise."""


def read_noise(
    model: Float[Values, "frames *detector"], counts: Float[Values, "frames *detector"], step: Scalar
) -> Noise:
    """From some frames, which have NaN where they do not count, and the step from one count to the next."""
    xp = namespace(model, counts)
    weight = (counts == counts).astype(model.dtype)
    level = weight * model / _BRIGHTEST
    error = xp.where(weight > 0, model - counts, 0)
    seen = level - error / _BRIGHTEST  # The noise goes with the light that is there, whatever the model says.
    number, levels, powers = pool(seen, error**2, weight, DARK / _BRIGHTEST, level).clip(0).T

    def along(axis: int, values: Values, power: int) -> Any:
        return sum(tap**power * xp.roll(values, step, axis) for step, tap in enumerate(_DIFFERENCE))

    for axis in (axis for axis in range(1, model.ndim) if model.shape[axis] >= len(_DIFFERENCE)):
        error = along(axis, error, 1)
        (level, seen, weight) = (along(axis, v, 2) for v in (level, seen, weight))
    level, seen, squares = (divide(values, weight) for values in (level, seen, error**2))
    read_variance, rise = fit_variance(pool(seen, squares, weight, DARK / _BRIGHTEST, level).clip(0))
    rise = xp.where(abs(rise / _BRIGHTEST - step) < _COUNTED * step, step * _BRIGHTEST, rise)
    # Bright pixels are weighted down as Poisson noise would have it, and the darkest are not weighted up.
    weights = divide(1, divide(levels, number) + divide(levels.sum(), number.sum()))
    ratio = divide(xp.sum(weights * powers), xp.sum(weights * (read_variance * number + rise * levels)))
    return Noise(read_variance, rise / _BRIGHTEST, sqrt(ratio))


def first_likelihood(seen: Survey, may_count: bool = False) -> Likelihood:
    """Amplitudes, which need no knowledge of the noise; or for a few counts in each pixel, Poisson's."""
    counted = may_count & (seen.level < _DIM * seen.photon)
    offset = _OFFSET + 4 * seen.read_noise + counted * _ROUGH_SHARE * seen.photon
    return Likelihood((counted * Distance.POISSON).astype(np.int32), offset, seen.saturation)


def matched_likelihood(
    name: LikelihoodName | None, exact: bool, seen: Survey, noise: Noise
) -> tuple[Likelihood, Values]:
    """The likelihood for this noise, unless one is named, and the misfit that is one unit of log probability.

    Unless the model is `exact`, amplitudes are preferred: they stand up best to what it leaves out.
    """
    xp = namespace(seen, noise)
    biased = (
        (seen.read_noise > 0)
        | (seen.level < _FEW_PHOTONS * xp.maximum(noise.gain, seen.photon))
        | (noise.read_variance > noise.gain)
    )
    poisson = biased | (noise.ratio < _MODEL_HOLDS) | exact if name is None else np.array(name != "amplitude")
    slight = xp.clip(_PHOTON_SHARE * noise.gain, _OFFSET / 100, _OFFSET)
    least_squares = 30 * seen.level
    matched = xp.where(noise.gain > 0, divide(noise.read_variance, noise.gain), least_squares)
    offset = slight + xp.where(poisson, xp.clip(matched, 4 * seen.read_noise, least_squares), 4 * seen.read_noise)
    offset = (least_squares if name == "gaussian" else offset).astype(seen.mean.dtype)
    likelihood = first_likelihood(seen)._replace(distance=poisson.astype(np.int32), offset=_rounded(offset))
    # What the model leaves out counts as noise, or the priors would give way to it.
    variance = (noise.read_variance + noise.gain * seen.level) * xp.maximum(noise.ratio, 1) ** 2
    return likelihood, _rounded((variance / (seen.level + offset) / 2).astype(offset.dtype))


def _rounded(value: Float[Values, ""]) -> Float[Values, ""]:
    """In double precision, to a power of two. A derivative holds it constant, and so then do nearby fits."""
    xp = namespace(value)
    return 2 ** xp.round(xp.log2(value + 1e-300)) if value.dtype == np.float64 else value


def likelihood_words(likelihood: Likelihood, seen: Survey) -> tuple[str, ...]:
    """Its entries in a result's choices."""
    name = "Gaussian" if float(likelihood.offset) >= float(seen.level) else "Poisson"
    name = name if int(likelihood.distance) == Distance.POISSON else "amplitude"
    if np.isfinite(seen.saturation):
        return "saturated pixels taken as lower bounds", f"{name} likelihood"
    return (f"{name} likelihood",)
