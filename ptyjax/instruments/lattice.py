"""The gauge of a regular scan. A wave that looks the same from every position fits the object and the probe alike.

That is known as the raster pathology. It is settled here for any lattice: turned, staggered, with a fractional step,
or regular along one axis only.
"""

import functools

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..descent.fit import Fit
from .instrument import Image

# The positions must see a wave at phases that agree this well.
_ALIKE = 0.95
# It is an artefact if it has this many times the power of the waves beside it, up to so many resolution elements away.
_SIGNIFICANT, _BESIDE = 4.0, 3
# Waves are sought among this many positions at the scan's middle. Only the longest are judged.
_FEW, _MOST_WAVES = 100, 48


def without_lattice(image: Image) -> Fit:
    """Give the probe those waves that stand out in the object, and that the positions cannot tell from its own."""
    (x, probe, _), places = image.fit.estimate, image.positions.astype(float)
    if len(x) > 1 or not len(waves := unseen_waves(places)) or not (shares := _shares(x[0], image.lit, waves)).any():  # type: ignore[arg-type]
        return image.fit
    pattern = np.exp(_sum_of(shares, waves, x.shape[1:]))
    seen = np.exp(_sum_of(shares * _mean_phasor(waves, places), waves, probe.shape[1:]))
    return image.fit.with_estimate(object=(x / pattern).astype(x.dtype), probe=(probe * seen).astype(x.dtype))


def unseen_waves(places: Float[np.ndarray, "frames axes"]) -> Float[np.ndarray, "waves axes"]:
    """The frequencies, in cycles a pixel and other than zero, whose phase is the same at all places."""
    places = places - places.mean(axis=0)
    by_distance, moves = places[np.argsort(np.sum(places**2, axis=1))], np.ptp(places, axis=0) > 1
    few = by_distance[:_FEW]
    if len(places) < 3 ** places.shape[1] or places.shape[1] > 2 or not moves.all():
        return places[:0]
    lines = [np.fft.fftshift(np.fft.fftfreq(4 * int(span + 1))) for span in np.ptp(few, axis=0)]
    ramps = [np.exp(2j * np.pi * np.outer(k, along)) for k, along in zip(lines, few.T, strict=True)]
    power = np.abs(ramps[0] @ ramps[1].T if len(ramps) == 2 else ramps[0].sum(axis=1)) / len(few)
    highest = power
    for axis in range(power.ndim):
        highest = np.maximum.reduce([np.roll(highest, step, axis) for step in (-1, 0, 1)])
    peaks = np.nonzero((power == highest) & (power > 0.7))
    waves = np.stack([k[index] for k, index in zip(lines, peaks, strict=True)], axis=1)
    waves = waves[np.argsort(np.sum(waves**2, axis=1))[1 : _MOST_WAVES + 1]]
    for count in _FEW * 4 ** np.arange(max(np.log2(len(places) / _FEW) / 2, 0) + 1, dtype=int):
        some = by_distance[:count]  # The slope of the phases that are left says how far a frequency is off.
        phasors = np.exp(2j * np.pi * some @ waves.T)
        rest = np.angle(phasors * phasors.sum(axis=0).conj())
        waves = waves - np.linalg.lstsq(some - some.mean(axis=0), rest)[0].T / (2 * np.pi)
    return waves[np.abs(_mean_phasor(waves, places)) > _ALIKE]


def _mean_phasor(
    waves: Float[np.ndarray, "waves axes"], places: Float[np.ndarray, "frames axes"]
) -> Complex[np.ndarray, " waves"]:
    return np.exp(2j * np.pi * places @ waves.T).mean(axis=0)


def _shares(
    x: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"], waves: Float[np.ndarray, "waves axes"]
) -> Complex[np.ndarray, " waves"]:
    """Each wave's amplitude in log x, or 0 where the specimen itself could have as much."""
    found = np.zeros(len(waves), complex)
    steps = np.arange(-_BESIDE, _BESIDE + 1)
    for axis in range(x.ndim):  # A wave is read from the slopes along its faster axis, which do not wrap.
        both, ratio = lit & np.roll(lit, -1, axis), (np.roll(x, -1, axis) + 1e-9) / (x + 1e-9)
        slope = np.log(ratio) * both
        slope = (slope - both * slope.sum() / max(both.sum(), 1)) / max(both.sum(), 1)
        for n in np.flatnonzero(np.abs(waves).argmax(axis=1) == axis):
            near = slope
            for k, side, span in zip(waves[n], x.shape, np.ptp(np.nonzero(lit), axis=1) + 1, strict=True):
                near = np.tensordot(near, np.exp(-2j * np.pi * np.outer(np.arange(side), k + steps / span)), (0, 0))
            # Straight edges put their power on a line through the wave, so each axis must agree.
            middle, power = (_BESIDE,) * x.ndim, np.abs(near) ** 2
            lines = [power[(*middle[:a], steps != 0, *middle[a + 1 :])].mean() for a in range(x.ndim)]
            if power[middle] > _SIGNIFICANT * max(lines):
                found[n] = near[middle] / (np.exp(2j * np.pi * waves[n, axis]) - 1)
    return found


def _sum_of(
    shares: Complex[np.ndarray, " waves"], waves: Float[np.ndarray, "waves axes"], shape: tuple[int, ...]
) -> Complex[np.ndarray, "*shape"]:
    total = np.zeros(shape, complex)
    for share, wave in zip(shares[shares != 0], waves[shares != 0], strict=True):
        factors = [np.exp(2j * np.pi * k * np.arange(side)) for k, side in zip(wave, shape, strict=True)]
        total += share * functools.reduce(np.multiply.outer, factors)
    return total
