"""The gauge of a regular scan. A wave that looks the same from every position fits the object and the probe alike.

That is known as the raster pathology. It is settled here for any lattice: turned, staggered, with a fractional step,
or regular along one axis only.
"""

import functools

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..model.model import Model
from .instrument import Image

# The positions must see a wave at phases that agree this well.
_ALIKE = 0.95
# It is an artefact if it has this many times the power of the waves beside it, up to so many resolution elements away.
_SIGNIFICANT = 4.0
_BESIDE = 3
# Waves are sought among this many positions at the scan's middle. Only so many of the longest are examined.
_FEW = 100
_MOST_WAVES = 48


def without_lattice(image: Image) -> Model:
    """Give the probe those waves that stand out in the object, and that the positions cannot tell from its own."""
    x, probe = image.model.waves
    positions = np.asarray(image.positions, float)
    if len(x) > 1 or not len(waves := unseen_waves(positions)):
        return image.model
    shares = _shares(np.asarray(x[0]), np.asarray(image.lit), waves)
    if not shares.any():
        return image.model
    on_object = np.exp(_sum_of(shares, waves, x.shape[1:]))
    on_probe = np.exp(_sum_of(shares * _mean_phasor(waves, positions), waves, probe.shape[1:]))
    return image.model.replace(object=(x / on_object).astype(x.dtype), probe=(probe * on_probe).astype(x.dtype))


def unseen_waves(positions: Float[np.ndarray, "frames axes"]) -> Float[np.ndarray, "waves axes"]:
    """The frequencies, in cycles a pixel and other than zero, whose phase is the same at all positions."""
    count, axes = positions.shape
    if count < 3**axes or axes > 2 or not (np.ptp(positions, axis=0) > 1).all():
        return positions[:0]
    positions = positions - positions.mean(axis=0)
    by_distance = positions[np.argsort(np.sum(positions**2, axis=1))]
    waves = _peaks_of(by_distance[:_FEW])
    # On ever more of the scan, the trend of the phases that are left says how far a frequency is off.
    for used in _FEW * 4 ** np.arange(max(np.log2(count / _FEW) / 2, 0) + 1, dtype=int):
        some = by_distance[:used]
        phasors = np.exp(2j * np.pi * some @ waves.T)
        left = np.angle(phasors * phasors.sum(axis=0).conj())
        waves = waves - np.linalg.lstsq(some - some.mean(axis=0), left)[0].T / (2 * np.pi)
    return waves[np.abs(_mean_phasor(waves, positions)) > _ALIKE]


def _peaks_of(positions: Float[np.ndarray, "frames axes"]) -> Float[np.ndarray, "waves axes"]:
    """The lowest frequencies but zero at which the transform of a few positions has a high peak."""
    grids = [np.fft.fftshift(np.fft.fftfreq(4 * int(span + 1))) for span in np.ptp(positions, axis=0)]
    ramps = [np.exp(2j * np.pi * np.outer(k, along)) for k, along in zip(grids, positions.T, strict=True)]
    strength = np.abs(ramps[0] @ ramps[1].T if len(ramps) == 2 else ramps[0].sum(axis=1)) / len(positions)
    highest_nearby = strength
    for axis in range(strength.ndim):
        highest_nearby = np.maximum.reduce([np.roll(highest_nearby, step, axis) for step in (-1, 0, 1)])
    peaks = np.nonzero((strength == highest_nearby) & (strength > 0.7))
    waves = np.stack([k[index] for k, index in zip(grids, peaks, strict=True)], axis=1)
    return waves[np.argsort(np.sum(waves**2, axis=1))[1 : _MOST_WAVES + 1]]


def _mean_phasor(
    waves: Float[np.ndarray, "waves axes"], positions: Float[np.ndarray, "frames axes"]
) -> Complex[np.ndarray, " waves"]:
    return np.exp(2j * np.pi * positions @ waves.T).mean(axis=0)


def _shares(
    x: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"], waves: Float[np.ndarray, "waves axes"]
) -> Complex[np.ndarray, " waves"]:
    """Each wave's amplitude in log x, or 0 where the specimen itself could have as much."""
    found = np.zeros(len(waves), complex)
    steps = np.arange(-_BESIDE, _BESIDE + 1)
    spans = np.ptp(np.nonzero(lit), axis=1) + 1
    middle = (_BESIDE,) * x.ndim
    for axis in range(x.ndim):  # A wave is read from the steps along its faster axis, which do not wrap.
        both_lit = lit & np.roll(lit, -1, axis)
        count = max(both_lit.sum(), 1)
        rises = np.log((np.roll(x, -1, axis) + 1e-9) / (x + 1e-9)) * both_lit
        rises = (rises - both_lit * rises.sum() / count) / count
        for n in np.flatnonzero(np.abs(waves).argmax(axis=1) == axis):
            nearby = rises  # It becomes their transform at the wave and about it.
            for k, side, span in zip(waves[n], x.shape, spans, strict=True):
                nearby = np.tensordot(nearby, np.exp(-2j * np.pi * np.outer(np.arange(side), k + steps / span)), (0, 0))
            power = np.abs(nearby) ** 2
            # Straight edges put their power on a line through the wave, so it must stand out along each axis.
            beside = [power[(*middle[:a], steps != 0, *middle[a + 1 :])].mean() for a in range(x.ndim)]
            if power[middle] > _SIGNIFICANT * max(beside):
                found[n] = nearby[middle] / (np.exp(2j * np.pi * waves[n, axis]) - 1)
    return found


def _sum_of(
    shares: Complex[np.ndarray, " waves"], waves: Float[np.ndarray, "waves axes"], shape: tuple[int, ...]
) -> Complex[np.ndarray, "*shape"]:
    total = np.zeros(shape, complex)
    for share, wave in zip(shares[shares != 0], waves[shares != 0], strict=True):
        factors = [np.exp(2j * np.pi * k * np.arange(side)) for k, side in zip(wave, shape, strict=True)]
        total += share * functools.reduce(np.multiply.outer, factors)
    return total
