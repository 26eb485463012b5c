"""What the mean frame shows of the detector itself: dead parts, wide pixels at its seams, and a colour filter."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

# So many photons never fail to come by chance. A wider share of the detector may be dark because the beam is.
_SURELY_LIT = 30
_WIDEST_GAP = 0.25
# A dark region is dead if this share of its border is surely lit, and if no more than the second share of all is dark.
_ABRUPT = 0.2
_MOST_DEAD = 0.55
# A wide pixel is compared with neighbours that have this many photons, in at least so many lines.
_WELL_LIT = 200
_FEWEST_LINES = 6
# Its counts are those of its width to within this factor, in this share of the lines.
_SEAM_TOLERANCE = 1.25
_MOST_LINES = 0.6
# The four pixels of a camera's cell differ if one has less than this share of the brightest. Below the second it is
# blind.
_UNEVEN_CELL = 0.95
_BLIND = 0.5


def _photons(sample: Float[np.ndarray, "frames rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """In each pixel of all frames together, if the least count is one."""
    return np.nansum(sample, axis=0, dtype=float) / np.min(sample, where=sample > 0, initial=np.inf)


def find_gaps(sample: Float[np.ndarray, "frames *detector"]) -> Bool[np.ndarray, "*detector"]:
    """The pixels that are zero in every frame, though the light beside them is too bright for that to be chance."""
    zero = np.asarray(~sample.any(axis=0))
    if sample.ndim != 3 or not zero.any() or zero.all():
        return np.zeros(sample.shape[1:], bool)
    photons = _photons(sample)
    gaps = _lines_of_gaps(zero, photons) | _lines_of_gaps(zero.T, photons.T).T
    return gaps | _dead_regions(zero & ~gaps, photons)


def _lines_of_gaps(zero: Bool[np.ndarray, "rows columns"], photons: np.ndarray) -> Bool[np.ndarray, "rows columns"]:
    """Narrow gaps between two bright pixels of a column, and whole rows between two bright rows."""

    def between(zero: Any, photons: np.ndarray) -> np.ndarray:
        indices = np.arange(len(zero)).reshape(-1, *[1] * (zero.ndim - 1))
        before = np.maximum.accumulate(np.where(zero, 0, indices))
        after = np.minimum.accumulate(np.where(zero, len(zero) - 1, indices)[::-1])[::-1]
        sides = [np.take_along_axis(photons, ends, 0) for ends in (before, after)]
        return zero & (np.minimum(*sides) > _SURELY_LIT) & (after - before < _WIDEST_GAP * len(zero))

    return between(zero, photons) | between(zero.all(axis=1), photons.sum(axis=1))[:, None]


def _dead_regions(zero: Bool[np.ndarray, "rows columns"], photons: np.ndarray) -> Bool[np.ndarray, "rows columns"]:
    """Light that a specimen scatters fades out gradually. A dead module's border is abrupt."""
    around = np.pad(photons, 1)
    beside = np.maximum.reduce([around[2:, 1:-1], around[:-2, 1:-1], around[1:-1, 2:], around[1:-1, :-2]])
    is_abrupt = zero & (beside > _SURELY_LIT)
    if not is_abrupt.any() or zero.mean() > _MOST_DEAD:
        return np.zeros_like(zero)
    regions = scipy.ndimage.label(zero)[0]
    abrupt, border = (
        np.bincount(regions[where], minlength=regions.max() + 1) for where in (is_abrupt, zero & (beside > 0))
    )
    return ((abrupt > _ABRUPT * border) & (abrupt >= _FEWEST_LINES))[regions]


def find_widths(sample: Float[np.ndarray, "frames rows columns"]) -> list[Int[np.ndarray, " side"]]:
    """Along each axis, how wide each pixel is. Where two chips meet, the two pixels beside the seam are wider."""
    photons = _photons(sample)
    return [_widths_of_rows(photons), _widths_of_rows(photons.T)]


def _widths_of_rows(photons: Float[np.ndarray, "rows columns"]) -> Int[np.ndarray, " rows"]:
    widths = np.ones(len(photons), int)
    if len(photons) < 6:
        return widths
    lines = np.moveaxis(np.lib.stride_tricks.sliding_window_view(np.log(photons.clip(1)), 6, axis=0), -1, 0)
    outer_left, left, first, second, right, outer_right = lines
    is_lit = lines.min(axis=0) > np.log(_WELL_LIT)
    tolerance = np.log(_SEAM_TOLERANCE)
    # A streak of real light has shoulders that fall away.
    is_flat = abs(left + right - outer_left - outer_right) < 2 * tolerance
    excesses = [first - (3 * left + right) / 4, second - (left + 3 * right) / 4]
    for width in (2, 3):
        agrees = is_lit & is_flat & (np.abs(np.subtract(excesses, np.log(width))).max(axis=0) < tolerance)
        is_seam = agrees.sum(axis=1) >= np.maximum(_MOST_LINES * (is_lit & is_flat).sum(axis=1), _FEWEST_LINES)
        for row in np.flatnonzero(is_seam):
            widths[row + 2 : row + 4] = width
    return widths


def split_pixels(
    frames: Float[np.ndarray, "frames rows columns"], widths: list[Int[np.ndarray, " side"]]
) -> Float[np.ndarray, "frames height width"]:
    """Share each wide pixel's counts evenly among those that it stands for."""
    shared = frames / np.outer(*widths).astype(frames.dtype)
    return shared.repeat(widths[0], axis=1).repeat(widths[1], axis=2)


def cell_efficiency(mean: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"] | None:
    """That of each pixel, if it repeats every two, as behind a colour filter. It is NaN for a blind one."""
    cell = np.array([[np.nanmean(mean[row::2, column::2]) for column in (0, 1)] for row in (0, 1)])
    cell = cell / cell.max()
    if not cell.min() < _UNEVEN_CELL:
        return None
    rows, columns = np.indices(mean.shape) % 2
    return np.where(cell < _BLIND, np.nan, cell)[rows, columns]
