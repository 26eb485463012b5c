"""The bright field across the scan.

For a weak phase φ, the transform of bright pixel k over the raster is G(k, q) = i φ̂(q) Γ(k, q), where
Γ = conj(A(k)) A(k − q) − A(k) conj(A(k + q)) and A is the pupil. Only the right rotation and aberrations explain G,
and dividing by Γ gives the single-sideband image. Angles are in units of the semi-angle.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float, Int

from ...model.stack import Stack, in_chunks
from ...numerics.elementary import abs2, divide
from .disc import Disc
from .microscope import ABERRATIONS, pupil, turn

# The disc is binned to at most this radius, in pixels, and to no more than this many values over the whole raster.
_RADIUS, _MOST_VALUES = 11, 2**25
# So many of the strongest frequencies are fitted, from a raster of at most this side.
_FREQUENCIES, _SIDE = 48, 96
# The grid of the search: rotations in half a turn, and radians of defocus at the rim.
_TURNS, _DEFOCUS_STEP = 18, 1.5
_POLISHED = 2
# An aberration counts if it is this many times its standard error.
_SIGNIFICANT = 3.0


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
    values, done = np.zeros((*raster, inside.sum()), np.float32), 0
    bright, dark = np.zeros((2, *raster))
    moves = (cells - cells.mean(axis=0)) @ descan
    offsets = np.moveaxis(np.indices(frames.shape[1:]), 0, -1).reshape(-1, 2) - disc.centre
    within = np.linalg.norm(offsets / (disc.radii + 1.5 + np.linalg.norm(moves, axis=1).max()), axis=1) < 1
    masks = np.c_[within, ~within].astype(frames.dtype)
    for chunk in in_chunks(frames):
        some, done = slice(done, done + len(chunk)), done + len(chunk)
        wanted = [points[a][:, None] + moves[some if descan.any() else slice(1), a, None, None] for a in (0, 1)]
        rows, columns = (
            np.clip((bins[a] + 1) / 2 - np.abs(wanted[a] - np.arange(frames.shape[a + 1])), 0, 1).astype(chunk.dtype)
            for a in (0, 1)
        )
        chunk = np.nan_to_num(chunk)
        values[*cells[some].T] = (rows @ chunk @ columns.swapaxes(1, 2))[:, inside]
        bright[*cells[some].T], dark[*cells[some].T] = (chunk.reshape(len(chunk), -1) @ masks).T
    mean, empty = values.sum(axis=(0, 1), dtype=float) / len(cells), ~values.any(axis=2)
    lit = mean > 0.2 * np.median(mean)
    values = values[..., lit] if not lit.all() else values
    values /= mean[lit].astype(np.float32)
    values -= 1
    values[empty] = 0
    return BrightField(values, angles[inside][lit].astype(np.float32), edge, unit, bright, dark)


def transfer(
    angles: Float[Array, "pixels 2"], q: Float[Array, "n 2"], guess: Float[Array, " 6"], edge: Array
) -> Complex[Array, "n pixels"]:
    """Γ over |A|², for frequencies along the raster's axes. The guess is the rotation, and then the aberrations."""
    k, q = angles.T[:, None], jnp.sum(q[:, :, None] * turn(guess[0]), axis=1).T[..., None]
    own, behind, ahead = (pupil(u, guess[1:], edge) for u in (k, k - q, k + q))
    return jnp.conj(own) * behind - own * jnp.conj(ahead)


class _Strongest(NamedTuple):
    spectra: Complex[Array, "n pixels"]
    q: Float[Array, "n 2"]
    angles: Float[Array, "pixels 2"]
    edge: Float[Array, ""]


def _explained(guess: Float[Array, " 6"], seen: _Strongest) -> Float[Array, " n"]:
    model = transfer(seen.angles, seen.q, guess, seen.edge)
    return abs2(jnp.sum(jnp.conj(model) * seen.spectra, axis=1)) / (abs2(model).sum(axis=1) + 1e-3)


def _through_focus(seen: _Strongest, rotation: float, reach: int) -> Float[np.ndarray, " defoci"]:
    """The sum of `_explained` for each defocus of the grid. From one to the next, each sideband gains one factor."""
    spectra, q, k, edge = map(np.asarray, seen)
    cos, sin = math.cos(rotation), math.sin(rotation)
    q = q @ np.array([[cos, sin], [-sin, cos]], q.dtype)
    signs = np.array([-1, 1], q.dtype)[:, None, None]
    growth = np.sum(q**2, axis=1)[:, None] + 2 * signs * (q @ k.T)
    inside = np.clip((1 - np.sqrt(np.abs(growth + np.sum(k**2, axis=1)))) / edge + 0.5, 0, 1)
    sides, factor = np.sqrt(inside) + 0j, np.exp(-1j * _DEFOCUS_STEP * signs * growth)
    scores = np.zeros(2 * reach + 1)
    for n in range(reach + 1):
        model, sides = sides[0] - sides[1], sides * factor
        power = np.vecdot(model, model).real + 1e-3
        for sign, way in ((1, model), (-1, model.conj())):
            scores[reach + sign * n] = np.sum(np.abs(np.vecdot(way, spectra)) ** 2 / power)
    return scores


@jax.jit
def _slopes(guess: Float[Array, " 6"], seen: _Strongest) -> tuple[Float[Array, " n"], Float[Array, "n 6"]]:
    def one(spectrum: Array, q: Array) -> tuple[Array, Array]:
        alone = seen._replace(spectra=spectrum[None], q=q[None])
        return jax.value_and_grad(lambda guess: _explained(guess, alone)[0])(guess)

    return jax.vmap(one)(seen.spectra, seen.q)


def _taper(length: int) -> Float[np.ndarray, " length"]:
    """Tukey's window, which falls over a fifth at each end. SciPy's takes a second to import."""
    from_end = 1 - np.abs(np.linspace(-1, 1, length + 2)[1:-1])
    return np.sin(np.pi / 2 * np.minimum(from_end / 0.4, 1)) ** 2


def _strongest(field: BrightField) -> _Strongest:
    """In units of the noise, or of what else the weaker frequencies hold."""
    values = field.values[*(slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in field.values.shape[:2])]
    taper = np.outer(*map(_taper, values.shape[:2])).astype(np.float32)
    spectra = scipy.fft.rfft2(taper[..., None] * (values - values.mean(axis=(0, 1))), axes=(0, 1))
    spectra = spectra.reshape(-1, values.shape[2])
    cycles = np.stack(
        np.meshgrid(scipy.fft.fftfreq(len(values)), scipy.fft.rfftfreq(values.shape[1]), indexing="ij"), axis=-1
    )
    cycles = cycles.reshape(-1, 2)
    power, size = np.mean(np.abs(spectra) ** 2, axis=1), np.linalg.norm(cycles * field.unit, axis=1)
    useful = (size > 0) & (size < 1.9) & ((cycles[:, 1] > 0) | (cycles[:, 0] > 0))
    chosen = np.argsort(np.where(useful, -power, np.inf))[: min(_FREQUENCIES, max(useful.sum() // 3, 1))]
    spectra = spectra[chosen] / (np.quantile(power, 0.25) + 1e-30) ** 0.5
    q = (cycles[chosen] * field.unit).astype(np.float32)
    return _Strongest(*map(jnp.asarray, (spectra.astype(np.complex64), q, field.angles, np.float32(field.edge))))


class Optics(NamedTuple):
    """The rotation and the aberrations that explain the bright field best, up to a half turn."""

    values: Float[np.ndarray, " 6"]
    errors: Float[np.ndarray, " 6"]
    explained: float
    """For each frequency, over the noise. Chance gives 2 or 3."""


def fit_optics(field: BrightField, most_defocus: float, rotation: float | None = None) -> Optics:
    """Search rotation and defocus, and polish the best with astigmatism and coma free."""
    seen, reach = _strongest(field), math.ceil(most_defocus / _DEFOCUS_STEP)
    turns = np.arange(_TURNS) * np.pi / _TURNS if rotation is None else [rotation]
    rows = np.zeros((len(turns), 2 * reach + 1, 1 + ABERRATIONS), np.float32)
    rows[..., 0], rows[..., 1] = np.c_[turns], _DEFOCUS_STEP * np.arange(-reach, reach + 1)
    scores = np.ravel([_through_focus(seen, angle, reach) for angle in turns])
    free = np.arange(1 + ABERRATIONS) >= (rotation is not None)
    starts = rows.reshape(len(scores), -1)[np.argsort(-scores)[:_POLISHED]]
    best = max((_polish(seen, start, free) for start in starts), key=lambda found: found.explained)
    for pair in (slice(2, 4), slice(4, 6)):
        free[pair] = np.hypot(*best.values[pair]) > _SIGNIFICANT * np.hypot(*best.errors[pair]) / 2**0.5
    kept = _polish(seen, np.where(free | (np.arange(len(free)) == 0), best.values, 0), free)
    return kept._replace(errors=np.where(free, kept.errors, best.errors))


def _polish(seen: _Strongest, start: Float[np.ndarray, " 6"], free: np.ndarray) -> Optics:
    """The errors come from how the frequencies disagree, so they hold for an imperfect model too."""
    scales = np.where(np.arange(len(start)) == 0, 0.1, 1.0)[:, None] * np.eye(len(start))[:, free]

    def each(change: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = _slopes((start + scales @ change).astype(np.float32), seen)
        return np.asarray(values, float), np.asarray(slopes, float) @ scales

    zero = np.zeros(free.sum())
    unit = each(zero)[0].sum() + 1e-30
    best = scipy.optimize.minimize(
        lambda v: tuple(-t.sum(axis=0) / unit for t in each(v)), zero, jac=True, options={"gtol": 1e-4}
    )
    values, slopes = each(best.x)

    def errors(width: float) -> np.ndarray:
        steps = width * np.eye(len(zero))
        curvature = [(each(best.x + step)[1] - each(best.x - step)[1]).sum(axis=0) / (2 * width) for step in steps]
        influence = scales @ np.linalg.pinv(curvature) @ slopes.T
        return np.sqrt(2 * np.sum(influence**2, axis=1))  # Neighbouring frequencies share their noise, by the taper.

    # The rim's pixels put ripples on the peak, and one of them can look flat from close by.
    return Optics(start + scales @ best.x, min(map(errors, (0.2, 0.8)), key=np.linalg.norm), float(values.mean()))


@jax.jit
def _divided(spectra: Array, q: Array, angles: Array, guess: Array, edge: Array) -> Complex[Array, " n"]:
    model = transfer(angles, q, guess, edge)
    return divide(jnp.sum(jnp.conj(1j * model) * spectra, axis=1), abs2(model).sum(axis=1) + 0.01 * len(angles))


def single_sideband(field: BrightField, guess: Float[np.ndarray, " 6"]) -> Float[np.ndarray, "rows columns"]:
    """The phase of a weak object, on the raster."""
    raster = field.values.shape[:2]
    size = [scipy.fft.next_fast_len(n + n // 8, real=True) for n in raster]
    spectra, columns = scipy.fft.rfft2(field.values, size, axes=(0, 1)), scipy.fft.rfftfreq(size[1])
    settings = (field.angles, guess.astype(np.float32), np.float32(field.edge))
    rows = [
        _divided(row, (field.unit * np.c_[0 * columns + cycles, columns]).astype(np.float32), *settings)
        for row, cycles in zip(spectra, scipy.fft.fftfreq(size[0]), strict=True)
    ]
    return scipy.fft.irfft2(np.stack(rows), size)[*map(slice, raster)]
