"""How an object is shown: cut to the scanned area, along the scan's axes, and blank where it is not lit."""

import dataclasses
import math

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ..result.result import Result

# The scan has lines if this share of its steps are parallel to within so many radians. A smaller turn is left alone.
_IN_LINE = 0.7
_PARALLEL = 0.1
_SLIGHT = 0.04


@dataclasses.dataclass(frozen=True)
class View:
    points: Float[np.ndarray, "2 rows columns"]
    """Where each of its pixels lies in the object."""
    shown: Bool[np.ndarray, "rows columns"]
    pixel: Float[np.ndarray, " 2"] | None
    """In metres."""
    step: int = 1
    """The arrays that it takes have one in so many of the object's rows and columns."""

    def of(self, values: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "rows columns"]:
        """With NaN where nothing is shown."""
        if (self.points % 1).any():
            seen = scipy.ndimage.map_coordinates(np.nan_to_num(values), self.points, order=3, mode="nearest")
        else:
            seen = values[*self.points.astype(int)]
        return np.where(self.shown, seen, np.nan)


def view_of(
    lit: Bool[np.ndarray, "rows columns"],
    positions: Float[np.ndarray, "frames 2"],
    pixel: Float[np.ndarray, " 2"] | None,
) -> View:
    """A dim spot that is surrounded by lit ones is shown too."""
    lit = _filled(lit) if lit.any() else np.ones(lit.shape, bool)
    aspect = np.ones(2) if pixel is None else pixel / pixel.min()
    angle = _turn(positions * aspect)
    if angle:
        cos = math.cos(angle)
        sin = math.sin(angle)
        basis = np.array([[cos, -sin], [sin, cos]]) / aspect
        pixel = None if pixel is None else pixel / aspect
    else:
        basis = np.eye(2)
    inside = np.argwhere(lit) @ np.linalg.inv(basis)
    low = inside.min(axis=0)
    high = inside.max(axis=0)
    points = np.moveaxis((np.moveaxis(np.indices(tuple((high - low).astype(int) + 1)), 0, -1) + low) @ basis, -1, 0)
    nearest = [np.clip(along.round().astype(int), 0, side - 1) for along, side in zip(points, lit.shape, strict=True)]
    return View(points, lit[*nearest], pixel)


def _filled(lit: Bool[np.ndarray, "rows columns"]) -> Bool[np.ndarray, "rows columns"]:
    seen = [np.flip(np.maximum.accumulate(np.flip(lit, flip), axis), flip) for axis in (0, 1) for flip in ((), axis)]
    return np.logical_and.reduce(seen)


def _turn(positions: Float[np.ndarray, "frames 2"]) -> float:
    """The angle from the object's rows to the scan's lines, or 0 if it has none, or they follow an axis."""
    steps = np.diff(positions, axis=0) @ np.array([1j, 1])
    if len(steps) < 8 or not steps.all():
        return 0.0
    along = np.sqrt(np.mean((steps / abs(steps)) ** 2) + 1e-12)
    in_line = abs(np.sin(np.angle(steps * along.conj()))) < _PARALLEL
    along = np.sum(steps[in_line] * np.sign((steps[in_line] * steps[0].conj()).real))
    is_turned = in_line.mean() > _IN_LINE and abs(math.remainder(np.angle(along), np.pi / 2)) > _SLIGHT
    return float(np.angle(along)) if is_turned else 0.0


def view_for(result: Result) -> View | None:
    """None unless the object is an image."""
    if result.object.ndim != 2:
        return None
    lit = np.ones(result.object.shape, bool) if result.lit is None else np.asarray(result.lit)
    return view_of(
        lit,
        np.asarray(result.positions, float),
        None if result.pixel_size is None else np.asarray(result.pixel_size, float),
    )
