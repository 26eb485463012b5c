"""How an object is shown: cut to the scanned area, along the stage's axes, and blank where it is not lit."""

import dataclasses
import math

import numpy as np
import scipy
from jaxtyping import Bool, Float

from ..errors import InputError
from ..result.result import Result, lit_in_words
from ..result.stage import SLIGHT_TURN, stage_of_pixels

# The scan has lines if this share of its steps are parallel to within so many radians.
_IN_LINE = 0.7
_PARALLEL = 0.1


@dataclasses.dataclass(frozen=True)
class View:
    points: Float[np.ndarray, "2 rows columns"]
    """Where each of its pixels lies in the object."""
    shown: Bool[np.ndarray, "rows columns"]
    pixel: Float[np.ndarray, " 2"] | None
    """In metres."""
    step: int = 1
    """The arrays that it takes have one in so many of the object's rows and columns."""
    corner: Float[np.ndarray, " 2"] | None = None
    """The stage's (y, x) at its first pixel, in metres."""
    is_turned: bool = False
    """Whether its axes are other than the object's."""

    def along_axes(self) -> list[Float[np.ndarray, " side"]]:
        """Where its rows and its columns are: in metres on the stage, if those are known, or else in pixels."""
        pixel = self.step * (np.ones(2) if self.pixel is None else self.pixel)
        corner = np.zeros(2) if self.corner is None else self.corner
        return [
            first + size * np.arange(side) for first, size, side in zip(corner, pixel, self.shown.shape, strict=True)
        ]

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
    stage_axes: Float[np.ndarray, "2 2"] | None = None,
    is_squared: bool = False,
) -> View:
    """A dim spot that is surrounded by lit ones is shown too. Without the stage's axes, a raster's lines stand in.

    Its pixels are square if it is turned at a slant, or if it `is_squared`.
    """
    lit = _filled(lit) if lit.any() else np.ones(lit.shape, bool)
    aspect = np.ones(2) if pixel is None else pixel / pixel.min()
    if stage_axes is None or pixel is None:
        angle = _turn(positions * aspect)
        turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    else:
        turn = np.round(stage_axes / np.linalg.norm(stage_axes, axis=1, keepdims=True), 9)
    if (turn % 1).any() or (is_squared and np.ptp(aspect)):
        basis = turn.T / aspect
        pixel = None if pixel is None else pixel / aspect
    else:
        basis = turn.T
        pixel = None if pixel is None else abs(basis) @ pixel
    inside = np.argwhere(lit) @ np.linalg.inv(basis)
    low = inside.min(axis=0)
    high = inside.max(axis=0)
    points = np.moveaxis((np.moveaxis(np.indices(tuple((high - low).astype(int) + 1)), 0, -1) + low) @ basis, -1, 0)
    nearest = [np.clip(along.round().astype(int), 0, side - 1) for along, side in zip(points, lit.shape, strict=True)]
    return View(points, lit[*nearest], pixel, is_turned=not np.array_equal(basis, np.eye(2)))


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
    is_turned = in_line.mean() > _IN_LINE and abs(math.remainder(np.angle(along), np.pi / 2)) > SLIGHT_TURN
    return float(np.angle(along)) if is_turned else 0.0


def view_for(result: Result, region: tuple[slice, ...] | None = None, step: int = 1) -> View | None:
    """None unless the object is an image.

    Args:
        region: The rows and the columns of the object that are to be shown.
        step: As in `View`.
    """
    if result.object.ndim != 2:
        return None
    lit = np.ones(result.object.shape, bool) if result.lit is None else np.asarray(result.lit)
    if region is not None:
        is_wanted = np.zeros(lit.shape, bool)
        is_wanted[region] = True
        if not (lit & is_wanted).any():
            raise InputError(f"'region' holds no lit pixel of the object: {lit_in_words(lit)}")
        lit = lit & is_wanted
    pixel = None if result.pixel_size is None else np.asarray(result.pixel_size, float)
    view = view_of(
        lit[::step, ::step], np.asarray(result.positions, float), pixel, result.stage_axes, _is_squared(result)
    )
    corner = None if result.stage_origin is None else stage_of_pixels(result, step * view.points[:, 0, 0])
    return dataclasses.replace(view, step=step, corner=corner)


def _is_squared(result: Result) -> bool:
    return result.rotation is not None or result.incidence is not None


def view_for_viewers(result: Result) -> View | None:
    """For an export: the picture's view if that is turned or has its pixels squared, or else the whole object."""
    view = view_for(result)
    if view is None or view.is_turned or _is_squared(result):
        return view
    corner = None if result.stage_origin is None else stage_of_pixels(result, np.zeros(2))
    return View(np.indices(result.object.shape, float), np.ones(result.object.shape, bool), view.pixel, corner=corner)
