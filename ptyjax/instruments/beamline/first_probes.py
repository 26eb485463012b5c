"""Where a probe that is to be refined starts: a guess, aimed at the light, or beams that would give the mean frame."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float

from ...model.propagation import FarField, Propagator
from ...numerics.compiling import namespace
from ...numerics.elementary import abs2, cis, cyclic_centre, fill_gaps, frequency_grid, norm, phasor

# Light under this share of a typical bright pixel's is taken as scattered by the object, and not part of the beam.
_HALO = 0.02
# The widths of the beams, as shares of the window: behind a hole, and out of focus on either side.
_HOLES, _DEFOCUSED = (0.45, 0.25), (0.35, -0.35, 0.6, -0.6, 0.0, 0.15, -0.15)
_HOLE_ROUNDS = 20


def beams(mean: Float[Array, "*detector"], bad: Any, propagator: Propagator) -> Iterator[Complex[Array, "1 *detector"]]:
    """The one that most often does comes first."""
    xp, side = namespace(mean), min(mean.shape)
    filled = fill_gaps(xp.where(bad, np.nan, mean), mean.ndim)  # Or a bad pixel would leave a hole in the beam.
    if not isinstance(propagator, FarField):
        yield propagator.backward(xp.sqrt(filled) + 0j)[None]
        return
    power = (filled - xp.where(bad, np.inf, mean).min()).clip(0)
    power = (power - _HALO * xp.sum(power**2) / (power.sum() + 1e-30)).clip(0)
    power = xp.where(power.sum() > 0, power, filled)

    radius = np.linalg.norm(np.indices(mean.shape).T - np.array(mean.shape) // 2, axis=-1).T
    for share in _HOLES:  # By alternate projections, from a flat wave. They also fill in what a beamstop hides.
        hole = np.clip(share * side / 2 + 0.5 - radius, 0, 1).astype(mean.dtype)
        wave = aimed(hole[None] * power.sum() ** 0.5 / norm(hole) + 0j, mean, propagator)[0]  # type: ignore[arg-type]
        for _ in range(_HOLE_ROUNDS):
            field = xp.fft.fftn(wave, norm="ortho")
            wave = hole * xp.fft.ifftn(xp.where(bad, field, xp.sqrt(power) * phasor(field)), norm="ortho")
        yield wave[None]

    pairs = zip(frequency_grid(power.shape, power.dtype), cyclic_centre(power), strict=True)
    squared = sum(((k - centre + 0.5) % 1 - 0.5) ** 2 for k, centre in pairs)
    pupil = 4 * xp.sqrt(xp.sum(power * squared) / power.sum() / mean.ndim) + 1 / side
    for share in _DEFOCUSED:
        yield propagator.backward(xp.sqrt(power) * cis(-np.pi * share * side / pupil * squared))[None]


def aimed(
    probe: Complex[Array, "modes *window"], mean: Float[Array, "*detector"], propagator: Propagator
) -> Complex[Array, "modes *window"]:
    """A guess, tilted so that its far field falls where the light is."""
    if not isinstance(propagator, FarField):
        return probe
    xp, grids = namespace(probe, mean), frequency_grid(mean.shape, mean.dtype)
    own = abs2(xp.fft.fftn(probe, mean.shape, tuple(range(1, probe.ndim)))).sum(axis=0) * (mean > 0)
    tilt = (cyclic_centre(mean) - cyclic_centre(own) + 0.5) % 1 - 0.5
    # Light that is spread over the whole detector has no centre.
    peaked = xp.stack([abs(xp.sum(mean * cis(2 * np.pi * k))) for k in grids]) > 0.05 * mean.sum()
    return probe * cis(2 * np.pi * xp.sum(peaked * tilt * np.indices(probe.shape[1:], mean.dtype).T, axis=-1).T)
