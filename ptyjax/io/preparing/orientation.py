"""Finding the detector's orientation by trying all eight."""

import dataclasses
from collections.abc import Callable

from ...auto.fitting import first_residual
from ...errors import InputError
from ...solvers.problem import pose
from ..dataset import Dataset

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
    best, *others = sorted(residuals, key=residuals.__getitem__)
    second = next(code for code in others if code != best ^ 3)  # The solver chooses between twins.
    margin = residuals[second] / residuals[best] - 1
    note = (
        f"orientation {best} fits best, with residual {residuals[best]:.4f}; the next, {second}, is {margin:.1%} worse"
    )
    if margin < _DOUBTFUL:
        note += ". That is too close to trust: compare the pictures"
    data = read(best)
    return dataclasses.replace(data, notes=(*data.notes, note))


def _trial(data: Dataset) -> float:
    return first_residual(pose(data.intensities, data.probe, data.scan))
