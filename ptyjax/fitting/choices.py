"""What a fit frees and how it compares frames: as the user plans it, or else as the data suggest."""

import dataclasses
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..numerics.elementary import divide
from .likelihood import Comparison, Likelihood
from .statistics import Statistics
from .survey import Survey
from .variables import Freedom

LikelihoodName = Literal["amplitude", "poisson", "gaussian"]
Flag = Bool[Array, ""] | bool

# The data's mean is 1. An offset of this size keeps the square root's slope finite, and moves the minimum very little.
_OFFSET = 3e-4
# Once the size of a photon is known, the offset is at most this share of one.
_PHOTON_SHARE = 0.01
# A background starts at this share of the mean frame.
_FIRST_BACKGROUND = 0.05
# The probe's aberrations step this much further than its pixels, over the object's contrast.
_ABERRATION = 1.5
# An effect is fitted when the residual leans towards it this many times more than chance would have it.
_EVIDENCE = 4.0
# Below this many photons in a typical bright pixel, comparing amplitudes is noticeably biased.
_FEW_PHOTONS = 5.0


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is to be fitted. None leaves the choice to the data."""

    free_probe: bool
    modes: int
    positions: bool
    background: bool | None
    frame_scale: bool | None
    likelihood: LikelihoodName | None
    raster_period: tuple[int, ...] | None
    brief: bool = False
    """Stop after a few passes, which is enough to tell a right geometry from a wrong one."""


@eqx.filter_jit
def choose(plan: Plan, seen: Survey, found: Statistics, frame_scale: Flag) -> tuple[Flag, Flag, Flag, Float[Array, ""]]:
    """Whether a background, frame intensities and the Poisson likelihood are called for, and its offset."""
    background = plan.background is None and found.background_evidence > _EVIDENCE
    frame_scale = frame_scale | (plan.frame_scale is None and found.scale_evidence > _EVIDENCE)
    # Amplitudes stand up best to what a model of a real instrument leaves out, and are nearly as efficient.
    biased = (seen.read_noise > 0) | (seen.level < _FEW_PHOTONS * found.gain) | (found.read_variance > found.gain)
    poisson = biased | (not plan.free_probe) if plan.likelihood is None else plan.likelihood != "amplitude"
    slight, least_squares = jnp.clip(_PHOTON_SHARE * found.gain, _OFFSET / 100, _OFFSET), 30 * seen.level
    matched = jnp.where(found.gain > 0, divide(found.read_variance, found.gain), least_squares)
    offset = slight + jnp.where(poisson, jnp.clip(matched, 4 * seen.read_noise, least_squares), 4 * seen.read_noise)
    return background, frame_scale, poisson, least_squares if plan.likelihood == "gaussian" else offset


@jax.jit
def seed_background(
    counts: Float[Array, "*detector"], seen: Survey, fitted: Flag, wanted: Flag
) -> tuple[Float[Array, "*detector"], Flag]:
    """The background, and whether it is now fitted. It is fitted as a square, so it must start above zero."""
    seed = _FIRST_BACKGROUND * jnp.minimum(seen.mean, 1) + 1e-6
    return jnp.where(wanted & jnp.logical_not(fitted), seed, counts), fitted | wanted


@jax.jit
def stage_settings(
    seen: Survey, poisson: Float[Array, ""], reach: Float[Array, ""], offset: Float[Array, ""], freedom: Freedom
) -> tuple[Likelihood, Freedom]:
    """A stage's likelihood, with the first stages' offset for a negative one, and its freedom at this contrast."""
    comparison = jnp.where(reach > 0, Comparison.SHORT_LAGS, Comparison.AMPLITUDE + poisson).astype(jnp.int32)
    offset = jnp.where(offset < 0, _OFFSET + 4 * seen.read_noise, offset)
    # In the far field an aberration shows only through the object's contrast.
    aberration = freedom.aberration * _ABERRATION / jnp.maximum(seen.contrast, 0.15)
    return Likelihood(comparison, offset, reach, seen.saturation), freedom._replace(aberration=aberration)
