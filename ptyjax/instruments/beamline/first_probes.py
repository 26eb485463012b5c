"""Where a probe that is to be refined starts: a guess, aimed at the light, or beams that would give the mean frame."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...model.propagation import FarField, Propagator
from ...model.pupil import soft_disc
from ...numerics.arrays import Values, namespace
from ...numerics.elementary import abs2, cis, cyclic_centre, fill_gaps, frequency_grid, norm, phasor
from ..instrument import Probe

# Counts under this share of a typical bright pixel's are taken as scattered by the object, and not part of the beam.
_HALO = 0.02
# The widths of the beams, as shares of the window: behind a hole, and out of focus on either side.
_HOLES = (0.45, 0.25)
_DEFOCUSED = (0.35, -0.35, 0.6, -0.6, 0.0, 0.15, -0.15)
_HOLE_ROUNDS = 20
# A mean frame has a centre along an axis if its first harmonic is this share of its sum.
_PEAKED = 0.05

MeanFrame = Float[Values, "*detector"]


def beams(mean: MeanFrame, is_bad: Bool[Values, "*detector"] | bool, propagator: Propagator) -> Iterator[Probe]:
    """Probes that would give the mean frame. The one that most often does comes first."""
    xp = namespace(mean)
    filled = fill_gaps(xp.where(is_bad, np.nan, mean), mean.ndim)  # Or a bad pixel would leave a hole in the beam.
    if not isinstance(propagator, FarField):
        yield propagator.backward(xp.sqrt(filled) + 0j)[None]
        return
    power = (filled - xp.where(is_bad, np.inf, mean).min()).clip(0)
    power = (power - _HALO * xp.sum(power**2) / (power.sum() + 1e-30)).clip(0)
    power = xp.where(power.sum() > 0, power, filled)
    for share in _HOLES:
        yield _behind_hole(power, mean, is_bad, share)[None]
    for share in _DEFOCUSED:
        yield propagator.backward(xp.sqrt(power) * _defocus(power, share))[None]


def _behind_hole(power: Values, mean: MeanFrame, is_bad: Values | bool, share: float) -> Complex[Values, "*detector"]:
    """By alternate projections, from a flat wave. They also fill in what a beamstop hides."""
    xp = namespace(power)
    radius = share * min(power.shape) / 2
    distances = np.linalg.norm(np.indices(power.shape).T - np.array(power.shape) // 2, axis=-1).T
    hole = soft_disc(distances / radius, 1 / radius).astype(power.dtype)
    wave = aimed(hole[None] * power.sum() ** 0.5 / norm(hole) + 0j, mean, FarField())[0]
    for _ in range(_HOLE_ROUNDS):
        field = xp.fft.fftn(wave, norm="ortho")
        wave = hole * xp.fft.ifftn(xp.where(is_bad, field, xp.sqrt(power) * phasor(field)), norm="ortho")
    return wave


def _defocus(power: Values, share: float) -> Complex[Values, "*detector"]:
    """The factor on a pupil of this power that spreads its focus over this share of the window."""
    xp = namespace(power)
    side = min(power.shape)
    axes = zip(frequency_grid(power.shape, power.dtype), cyclic_centre(power), strict=True)
    squared = sum(((k - centre + 0.5) % 1 - 0.5) ** 2 for k, centre in axes)
    diameter = 4 * xp.sqrt(xp.sum(power * squared) / power.sum() / power.ndim) + 1 / side
    return cis(-np.pi * share * side / diameter * squared)


def aimed(probe: Probe, mean: MeanFrame, propagator: Propagator) -> Probe:
    """A guess, tilted so that its far field falls where the counts are."""
    if not isinstance(propagator, FarField):
        return probe
    xp = namespace(probe, mean)
    own = abs2(xp.fft.fftn(probe, mean.shape, tuple(range(1, probe.ndim)))).sum(axis=0) * (mean > 0)
    tilt = (cyclic_centre(mean) - cyclic_centre(own) + 0.5) % 1 - 0.5
    harmonics = xp.stack([abs(xp.sum(mean * cis(2 * np.pi * k))) for k in frequency_grid(mean.shape, mean.dtype)])
    tilt = xp.where(harmonics > _PEAKED * mean.sum(), tilt, 0)
    return probe * cis(2 * np.pi * xp.sum(tilt * np.indices(probe.shape[1:], mean.dtype).T, axis=-1).T)
