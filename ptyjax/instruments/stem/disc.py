"""The bright disc: where it is, how large, and how it wanders with the scan."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ...data.stack import Stack, in_chunks

_RAYS = 96
_SMOOTHING = 0.6
# A point of the rim counts less from this many pixels off the ellipse.
_FAR_OFF = 0.3
# Across its rim, a disc loses at least this share of the light that it has just inside.
_LEAST_DROP = 0.4
# A plane in the centres of mass is descan if its terms are this many times as strong as the curved ones. A specimen
# gives them all alike.
_PLANE_STANDS_OUT = 25.0
# The curved terms may be descan if they move the disc by this many pixels, and this many times as far as all finer
# detail.
_LEAST_WANDER = 0.05
_WANDER_STANDS_OUT = 1.5


class Disc(NamedTuple):
    """In pixels of a centred frame."""

    centre: Float[np.ndarray, " 2"]
    radii: Float[np.ndarray, " 2"]
    error: float
    """Of a radius, as a share of it."""


class Moments(NamedTuple):
    """What one pass over the frames shows."""

    mean: Float[np.ndarray, "rows columns"]
    totals: Float[np.ndarray, " frames"]
    centres: Float[np.ndarray, "frames 2"]
    """Of mass, less that of the mean frame."""


def moments(frames: Stack) -> Moments:
    """A few frames at a time. The mean has NaN in pixels that are always bad."""
    whole = np.zeros(frames.shape[1:])
    seen = np.zeros(frames.shape[1:])
    sums = []
    weights = np.stack([np.ones(whole.shape), *np.indices(whole.shape)], axis=-1).reshape(-1, 3).astype(frames.dtype)
    for chunk in in_chunks(frames):
        good = ~np.isnan(chunk)
        chunk = np.where(good, chunk, 0)
        whole = whole + chunk.sum(axis=0)
        seen = seen + good.sum(axis=0)
        sums.append(chunk.reshape(len(chunk), -1) @ weights)
    totals, first = np.split(np.concatenate(sums).astype(float), [1], axis=1)
    centres = (first - totals * first.sum(axis=0) / totals.sum()) / np.maximum(totals, 0.2 * totals.mean())
    return Moments(np.where(seen > 0, whole / np.maximum(seen, 1), np.nan), totals[:, 0], centres)


def descan_of(
    centres: Float[np.ndarray, "frames 2"], cells: Float[np.ndarray, "frames 2"]
) -> tuple[Float[np.ndarray, "2 2"], float]:
    """The gradient of a plane through the centres of mass, and the RMS size of their smooth curvature, in pixels.

    Each is zero if the specimen could as well have caused it.
    """
    i, j = (cells - cells.mean(axis=0)).T
    basis, triangle = np.linalg.qr(np.stack([i**a * j ** (n - a) for n in range(4) for a in range(n, -1, -1)], axis=1))
    terms = basis.T @ centres
    if len(terms) < 10:
        return np.zeros((2, 2)), 0.0
    curved = float(np.sqrt(np.sum(terms[3:] ** 2) / len(centres)))
    rest = np.sqrt(np.sum((centres - basis @ terms) ** 2) / len(centres))
    wander = round(curved, 2) if curved > max(_LEAST_WANDER, _WANDER_STANDS_OUT * rest) else 0.0
    if np.mean(terms[1:3] ** 2) < _PLANE_STANDS_OUT * np.mean(terms[3:] ** 2):
        return np.zeros((2, 2)), wander
    return np.linalg.solve(triangle[:3, :3], terms[:3])[1:], wander


def find_disc(mean: Float[np.ndarray, "rows columns"]) -> Disc | None:
    """An ellipse through the steepest points of rays from the middle of the light, or None if there is no sharp rim."""
    nearest = scipy.ndimage.distance_transform_edt(np.isnan(mean), return_distances=False, return_indices=True)
    image = scipy.ndimage.gaussian_filter(mean[*nearest], _SMOOTHING, mode="nearest")
    calm = scipy.ndimage.median_filter(image, 3)
    level = np.sum(calm.clip(0) ** 2) / calm.clip(1e-30).sum()
    for _ in range(5):  # Halfway between the means of the bright part and of the rest.
        level = (calm[calm >= min(level, calm.max())].mean() + np.median(calm[calm <= max(level, calm.min())])) / 2
    labels, count = scipy.ndimage.label(calm > level)
    if not count:
        return None
    points = np.argwhere(scipy.ndimage.binary_fill_holes(labels == 1 + np.argmax(np.bincount(labels.ravel())[1:])))
    disc: Disc | None = Disc(points.mean(axis=0), 2 * points.std(axis=0), 0.0)
    for reach in (0.3, 0.15, 0.1):
        disc = None if disc is None or disc.radii.min() < 1.5 else _fit_rim(image, disc, reach)
    return disc


def _fit_rim(image: Float[np.ndarray, "rows columns"], disc: Disc, reach: float) -> Disc | None:
    angles = np.linspace(0, 2 * np.pi, _RAYS, endpoint=False)
    rays = disc.radii[:, None] * np.stack([np.cos(angles), np.sin(angles)])
    size = disc.radii.mean()
    along = 1 + np.linspace(-1, 1, 33) * min(max(reach, 2.5 / size), 0.9)
    coordinates = disc.centre[:, None, None] + rays[..., None] * along
    profiles = scipy.ndimage.map_coordinates(image, coordinates, order=1, cval=np.nan)
    falls = np.nan_to_num(-np.diff(profiles)).clip(0)
    steepest = np.argmax(scipy.ndimage.uniform_filter1d(falls, 5), axis=1)[:, None]
    middles = (along[1:] + along[:-1]) / 2
    falls = falls * (np.abs(middles - middles[steepest]) < 2.2 / size)
    # A ray counts if it leaves the disc before it leaves the frame.
    beyond = np.isfinite(profiles[:, 1:]) & (middles > middles[steepest] + 1.2 / size)
    good = beyond.any(axis=1) & (falls.sum(axis=1) > _LEAST_DROP * profiles[:, :1].ravel()) & (falls.sum(axis=1) > 0)
    if good.mean() < 0.3:
        return None
    rim = disc.centre[:, None] + rays[:, good] * (falls[good] @ middles / falls[good].sum(axis=1))

    def distances(ellipse: np.ndarray) -> np.ndarray:
        return size * (np.hypot(*(rim - ellipse[:2, None]) / ellipse[2:, None]) - 1)

    ellipse = scipy.optimize.least_squares(distances, np.r_[disc.centre, disc.radii], loss="soft_l1", f_scale=_FAR_OFF)
    values = ellipse.x
    scatter = 1.5 * np.median(np.abs(ellipse.fun))
    if scatter > 0.3 + 0.04 * size:
        return None
    # Smoothing draws a curved rim inwards. Rays less than a pixel apart are not independent.
    radii = np.abs(values[2:]) + (_SMOOTHING**2 + 0.25) / (2 * size)
    return Disc(values[:2], radii, float(max(scatter / size * (3 / min(good.sum(), 3 * size)) ** 0.5, 0.03 / size)))
