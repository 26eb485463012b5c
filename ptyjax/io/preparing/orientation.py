"""Finding the detector's orientation by trying all eight."""

import dataclasses
from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ...solvers.auto import Auto
from ...solvers.on_frames import fit_frames
from ...solvers.problem import pose
from ..dataset import Dataset

# Each is tried on this many frames from the middle of the scan, for a few passes.
_FRAMES = 200
_DOUBTFUL = 0.01


def best_orientation(read: Callable[[int], Dataset]) -> Dataset:
    """The scan in the orientation that fits best, with a note of its margin."""
    residuals = {0: _trial(read(0))}
    for code in range(1, 8):
        try:
            residuals[code] = _trial(read(code))
        except InputError:
            if code < 4:  # Only a transposed frame can fail to match the probe.
                raise
    best, second, *_ = sorted(residuals, key=residuals.__getitem__)
    margin = residuals[second] / residuals[best] - 1
    note = (
        f"orientation {best} fits best, with residual {residuals[best]:.4f}; the next, {second}, is {margin:.1%} worse"
    )
    if margin < _DOUBTFUL:
        note += ". That is too close to trust: compare the pictures. Without a probe, a half turn fits equally well"
    data = read(best)
    return dataclasses.replace(data, notes=(*data.notes, note))


def _trial(data: Dataset) -> float:
    positions = data.scan.positions
    middle = np.sort(np.argsort(np.linalg.norm(positions - np.median(positions, axis=0), axis=1))[:_FRAMES])
    problem = pose(data.intensities[middle], data.probe, data.scan._with_positions(positions[middle]))
    plan = dataclasses.replace(Auto(background=False, frame_scale=False)._plan(problem, None), brief=True)
    return float(np.asarray(fit_frames(problem, plan, None, None).residual))
