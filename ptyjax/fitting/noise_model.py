"""Which likelihood suits the noise that the frames show."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.control import jit_hastily, scalar
from ..numerics.elementary import divide
from .likelihood import Comparison, Likelihood
from .state import LikelihoodName
from .statistics import Statistics
from .survey import Survey

# The data's mean is 1. An offset of this size keeps the square root's slope finite, and moves the minimum very little.
_OFFSET = 3e-4
# Once the size of a photon is known, the offset is at most this share of one.
_PHOTON_SHARE = 0.01
# Steps on small batches need this share of one, or a stray count in the dark would throw them.
_ROUGH_SHARE = 0.1
# Below this many photons in a typical bright pixel, comparing amplitudes is noticeably biased.
_FEW_PHOTONS = 5.0
# So it is in the dark field, which shows once the fit is within this many times the noise.
_MODEL_HOLDS = 1.12


def first_likelihood(seen: Survey, reach: float = 0) -> Likelihood:
    """Amplitudes, which need no knowledge of the noise; with a reach, of the short lags alone."""
    dtype, comparison = seen.mean.dtype, Comparison.SHORT_LAGS if reach else Comparison.AMPLITUDE
    values = (scalar(value, dtype) for value in (_OFFSET + 4 * scalar(seen.read_noise), reach, seen.saturation))
    return Likelihood(scalar(comparison, np.int32), *values)


def counted_likelihood(seen: Survey) -> Likelihood:
    """For electrons, whose dark field holds much of the signal in single counts."""
    first = first_likelihood(seen)
    offset = scalar(first.offset + _ROUGH_SHARE * scalar(seen.photon), first.offset.dtype)
    return first._replace(comparison=np.int32(Comparison.POISSON), offset=offset)  # type: ignore[arg-type]


@jit_hastily
def matched_likelihood(
    name: LikelihoodName | None, free_probe: bool, seen: Survey, found: Statistics
) -> tuple[Likelihood, Float[Array, ""]]:
    """The likelihood for this noise, unless one is named, and the misfit that is one unit of log probability."""
    # Amplitudes stand up best to what a model of a real instrument leaves out, and are nearly as efficient.
    biased = (seen.read_noise > 0) | (seen.level < _FEW_PHOTONS * found.gain) | (found.read_variance > found.gain)
    biased |= found.noise_ratio < _MODEL_HOLDS
    poisson = biased | (not free_probe) if name is None else jnp.asarray(name != "amplitude")
    slight, least_squares = jnp.clip(_PHOTON_SHARE * found.gain, _OFFSET / 100, _OFFSET), 30 * seen.level
    matched = jnp.where(found.gain > 0, divide(found.read_variance, found.gain), least_squares)
    offset = slight + jnp.where(poisson, jnp.clip(matched, 4 * seen.read_noise, least_squares), 4 * seen.read_noise)
    offset = least_squares if name == "gaussian" else offset
    comparison = Comparison.AMPLITUDE + poisson.astype(jnp.int32)
    likelihood = Likelihood(comparison.astype(jnp.int32), offset, 0 * offset, seen.saturation)
    return likelihood, (found.read_variance + found.gain * seen.level) / (seen.level + offset) / 2


def likelihood_words(likelihood: Likelihood, seen: Survey) -> tuple[str, ...]:
    """Its entries in a result's choices."""
    name = "Gaussian" if float(likelihood.offset) >= float(seen.level) else "Poisson"
    name = name if int(likelihood.comparison) == Comparison.POISSON else "amplitude"
    return ("saturated pixels taken as lower bounds",) * bool(np.isfinite(seen.saturation)) + (f"{name} likelihood",)
