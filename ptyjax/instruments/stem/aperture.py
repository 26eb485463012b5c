"""What the mean frame shows beyond an even disc: the real aperture, and a background."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ...data.stack import Stack, in_chunks
from ...model.pupil import aberrated_pupil
from .microscope import Calibration

# The aperture may reach this many pixels, and this share of its radius, beyond the rim.
_RIM = 1.5
_SOFT = 0.05
# Light in the farthest tenth of the detector is a background if it is this share of the disc's level.
_FARTHEST = 0.9
_NOTICED = 0.005
# The mean frame is too noisy to use with fewer counts than this in a pixel of the disc, summed over the scan.
_ENOUGH = 1000
# Rounding the descan blurs the rim, which changes the aperture by this times the root of a pixel over its radius.
_ROUNDED = 0.3


def steadied_mean(frames: Stack, moves: Float[np.ndarray, "frames 2"]) -> Float[np.ndarray, "rows columns"]:
    """The mean frame, with the descan taken out to the nearest pixel."""
    sums = np.zeros((2, *frames.shape[1:]))
    done = 0
    for chunk in in_chunks(frames):
        own = np.round(moves[done : done + len(chunk)]).astype(int)
        done = done + len(chunk)
        for move in np.unique(own, axis=0):
            some = chunk[(own == move).all(axis=1)]
            sums += np.roll([np.nansum(some, axis=0), np.sum(some == some, axis=0)], -move, (1, 2))
    return np.where(sums[1] > 0, sums[0] / np.maximum(sums[1], 1), np.nan)


def with_measured_beam(known: Calibration, mean: Float[np.ndarray, "rows columns"], contrast: float) -> Calibration:
    """A specimen changes the mean frame less than it does a single one, by `contrast`. The rest is the instrument's."""
    angles = known._angles(mean.shape)
    edge = 1 / known._radii(mean.shape).mean()
    good = mean == mean
    radius = np.hypot(*angles)
    ideal = np.abs(aberrated_pupil(angles, np.zeros(5), edge)) ** 2
    near = radius < 1 + _SOFT + _RIM * edge
    far = good & ~near & (radius >= np.quantile(radius, _FARTHEST))
    level = np.sum(mean * ideal, where=good) / max(np.sum(ideal**2, where=good), 1e-9)
    floor = mean[far].mean() if far.any() and mean[far].mean() > _NOTICED * level else 0
    beam = np.where(good, mean - floor, (level - floor) * ideal).clip(0)
    measured, ideal = (values * near / max(np.sum(values * near), 1e-30) for values in (beam, ideal))
    least = contrast + known._descans * _ROUNDED * edge**0.5
    differs = np.linalg.norm(measured**0.5 - ideal**0.5) > least and level * len(known._cells) > _ENOUGH
    return dataclasses.replace(
        known,
        _counts=np.asarray(max(beam.sum(), 1e-30)),
        _aperture=np.sqrt(measured / measured.max()) if differs else None,
        _background=np.where(near | ~good, floor, mean).clip(floor / 2) if floor else None,
    )
