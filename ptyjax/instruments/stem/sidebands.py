"""The bright field across the scan.

For a weak phase φ, the transform of bright pixel k over the raster is G(k, q) = i φ̂(q) Γ(k, q), where
Γ = conj(A(k)) A(k − q) − A(k) conj(A(k + q)) and A is the pupil. Only the right rotation and aberrations explain G,
and dividing by Γ gives the single-sideband image. Angles are in units of the semi-angle.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from ...data.stack import Stack, in_chunks
from ...model.pupil import aberrated_pupil
from .disc import Disc
from .microscope import turn

# The disc is binned to at most this radius, in pixels, and to no more than this many values over the whole raster.
_RADIUS = 11
_MOST_VALUES = 2**25


class BrightField(NamedTuple):
    values: Float[np.ndarray, "rows columns pixels"]
    """Over each pixel's mean, less 1."""
    angles: Float[np.ndarray, "pixels 2"]
    edge: float
    """The width of a pixel."""
    unit: Float[np.ndarray, " #2"]
    """One cycle a step, as an angle, down and across."""
    bright: Float[np.ndarray, "rows columns"]
    """The counts in the disc and near its rim."""
    dark: Float[np.ndarray, "rows columns"]
    """And all others."""

    def contrast(self) -> float:
        """How much the specimen changes a frame, as a share of it. Neighbours have none of their noise in common."""
        lines = self.values[:: 1 + len(self.values) // 32]
        products = lines[:, 1:] * lines[:, :-1] if lines.shape[1] > 1 else lines**2
        return max(float(products.sum()) / max(products.size, 1), 0) ** 0.5

    def mirrored(self) -> "BrightField":
        return self._replace(angles=self.angles[:, ::-1])


def bright_field(
    frames: Stack, cells: Int[np.ndarray, "frames 2"], disc: Disc, descan: Float[np.ndarray, "2 2"], unit: Any
) -> BrightField:
    """One pass over the frames, which bins the disc and takes out its descan."""
    raster = cells.max(axis=0) + 1
    most = min(_RADIUS, max(3, math.sqrt(_MOST_VALUES / raster.prod() / np.pi)))
    bins = np.ceil(disc.radii / most)
    axes = zip(disc.centre, disc.radii, bins, strict=True)
    points = [np.round(c) + b * np.arange(-math.ceil(r / b), math.ceil(r / b) + 1) for c, r, b in axes]
    angles = (np.stack(np.meshgrid(*points, indexing="ij"), axis=-1) - disc.centre) / disc.radii
    edge = float(np.mean(bins / disc.radii))
    inside = np.linalg.norm(angles, axis=-1) < 1 - 0.3 * edge
    values = np.zeros((*raster, inside.sum()), np.float32)
    done = 0
    bright, dark = np.zeros((2, *raster))
    moves = (cells - cells.mean(axis=0)) @ descan
    offsets = np.moveaxis(np.indices(frames.shape[1:]), 0, -1).reshape(-1, 2) - disc.centre
    within = np.linalg.norm(offsets / (disc.radii + 1.5 + np.linalg.norm(moves, axis=1).max()), axis=1) < 1
    masks = np.c_[within, ~within].astype(frames.dtype)
    for chunk in in_chunks(frames):
        some = slice(done, done + len(chunk))
        done = done + len(chunk)
        wanted = [points[a][:, None] + moves[some if descan.any() else slice(1), a, None, None] for a in (0, 1)]
        rows, columns = (
            np.clip((bins[a] + 1) / 2 - np.abs(wanted[a] - np.arange(frames.shape[a + 1])), 0, 1).astype(chunk.dtype)
            for a in (0, 1)
        )
        chunk = np.nan_to_num(chunk)
        values[*cells[some].T] = (rows @ chunk @ columns.swapaxes(1, 2))[:, inside]
        bright[*cells[some].T], dark[*cells[some].T] = (chunk.reshape(len(chunk), -1) @ masks).T
    mean = values.sum(axis=(0, 1), dtype=float) / len(cells)
    empty = ~values.any(axis=2)
    lit = mean > 0.2 * np.median(mean)
    values = values[..., lit] if not lit.all() else values
    values /= mean[lit].astype(np.float32)
    values -= 1
    values[empty] = 0
    return BrightField(values, angles[inside][lit].astype(np.float32), edge, unit, bright, dark)


def sidebands(
    angles: Float[np.ndarray, "pixels 2"], q: Float[np.ndarray, "n 2"], guess: Float[np.ndarray, " 6"], edge: float
) -> tuple[Complex[np.ndarray, "2 n pixels"], Float[np.ndarray, "2 2 n pixels"]]:
    """The two terms of Γ, and the rows and columns of k − q and k + q.

    The frequencies are along the raster's axes. The guess is the rotation, and then the aberrations.
    """
    q = (q @ turn(guess[0])).T[:, None, :, None].astype(angles.dtype)
    aberrations = guess[1:].astype(angles.dtype)
    shifted = angles.T[:, None, None] + np.concatenate([-q, q], axis=1)
    sides = aberrated_pupil(angles.T, aberrations, edge).conj() * aberrated_pupil(shifted, aberrations, edge)
    return np.stack([sides[0], sides[1].conj()]), shifted


def single_sideband(field: BrightField, guess: Float[np.ndarray, " 6"]) -> Float[np.ndarray, "rows columns"]:
    """The phase of a weak object, on the raster."""
    raster = field.values.shape[:2]
    size = [scipy.fft.next_fast_len(n + n // 8, real=True) for n in raster]
    spectra = scipy.fft.rfft2(field.values, size, axes=(0, 1))
    columns = scipy.fft.rfftfreq(size[1])
    rows = []
    for row, cycles in zip(spectra, scipy.fft.fftfreq(size[0]), strict=True):
        sides = sidebands(field.angles, field.unit * np.c_[0 * columns + cycles, columns], guess, field.edge)[0]
        model = 1j * (sides[0] - sides[1])
        rows.append(np.vecdot(model, row) / (np.vecdot(model, model).real + 0.01 * len(field.angles)))
    return scipy.fft.irfft2(np.stack(rows), size)[*map(slice, raster)]
