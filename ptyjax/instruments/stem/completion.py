"""The paper's method on a measured cube.

The raster is turned, and its step is not the pixel. So the object and the lags are put on a grid of the raster's own,
on which the scan is an open raster of whole pixels, and the answer is resampled.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...data.stack import frames_in_a_chunk
from ...errors import InputError
from ...model.checks import require_memory
from ...model.model import masked, zero_first
from ...model.scan import Scan
from ...numerics.arrays import is_concrete
from ...numerics.elementary import abs2, cis, divide, fill_gaps, norm, sqrt
from ...stages.band import half_lags
from ...stages.wide_window import SomeLags, complete_lags
from ...status import Status
from .microscope import Calibration

# Lags reach this many times λ / α, and for a probe out of focus further, but no more than so many points.
_REACH = 1.0
_MOST_REACH = 8
# The window holds the probe's shadow and this many times λ / α on each side.
_TAILS = 5.0
_ROUNDS = 5
# The model's own errors call for this much damping at any dose.
_LEAST_EPSILON = 0.03
# With its gradient, a solve holds about this many objects, beside the lags.
_OBJECTS = 60


class Lattice(NamedTuple):
    """The raster's grid, refined until it holds every frequency that the pupil passes."""

    stride: int
    """Its points to a step."""
    reach: int
    side: int
    """Of the window."""
    basis: Float[np.ndarray, "2 2"]
    """Its two steps, as rows, in object pixels."""


def lattice_of(known: Calibration, detector: tuple[int, ...]) -> Lattice:
    """Or an error, if it would not fit in memory."""
    spot = float(known.wavelength / known.semi_angle)
    stride = math.ceil(known.step * np.max(known._aspect) / (1.05 * spot / 4))
    spacing = float(known.step) / stride
    shadow = (abs(known.defocus) + known.astigmatism) * float(known.semi_angle)
    width = min(2 * (shadow + _TAILS * spot), float(np.min(known.pixel_size * detector)))
    side = max(int(width / spacing), 2)
    reach = min(round((_REACH * spot + shadow) / spacing) + 1, _MOST_REACH, side)
    size = 8 * (_OBJECTS * math.prod(stride * n + side for n in known._raster) + 8 * reach**2 * len(known._cells))
    require_memory("a direct solver on this raster", size, "use --region, or the default solver")
    return Lattice(stride, reach, side, known._steps() / stride)


def solve_cube(
    known: Calibration, frames: Any, probe: Complex[Array, "1 *detector"], scan: Scan, epsilon: Any, completes: bool
) -> tuple[Complex[Array, "*shape"], Float[Array, ""], int]:
    """The object, the ε that was used, and the status. One pass over the frames gives all that is needed of them."""
    detector = frames.shape[1:]
    if not is_concrete(known) or probe.shape != (1, *detector):
        raise InputError(
            "a direct solver needs a probe of one mode and the frames' shape, and a scan that is not traced"
        )
    lattice = lattice_of(known, detector)
    cells = known._cells.astype(int)
    tilts = (cells - cells.mean(axis=0)) @ known.descan
    step = frames_in_a_chunk(detector)
    parts = [
        correlations(frames[n : n + step], scan, known._background, tilts[n : n + step], lattice)
        for n in range(0, len(frames), step)
    ]
    corner = scan.positions[0] - known._cells[0] @ known._steps()
    shape = scan.object_shape(detector)
    x, epsilon = complete_cube(
        _on_raster(parts, cells, known._raster), probe[0], lattice, epsilon, completes, corner, shape
    )
    return x, epsilon, int(Status.COARSE_STEP) * (lattice.stride > 1)


@eqx.filter_jit
def _on_raster(parts: list[Array], cells: np.ndarray, raster: tuple[int, int]) -> Complex[Array, "lags rows columns"]:
    """A cell without a frame, or without light, gets the mean of its neighbours, or else of all."""
    values = jnp.concatenate(parts, axis=1)
    values = jnp.zeros((len(values), *raster), values.dtype).at[:, *cells.T].set(values)
    seen = values[0] != 0
    mean = values.sum((1, 2), keepdims=True) / jnp.count_nonzero(values[0])
    near, count = (sum(jnp.roll(v, step, axis) for axis in (-1, -2) for step in (1, -1)) for v in (values, 1 * seen))
    return jnp.where(seen, values, jnp.where(count > 0, near / jnp.maximum(count, 1), mean))


def _lags(lattice: Lattice) -> Float[np.ndarray, "lags 2"]:
    return half_lags((lattice.reach,) * 2) @ lattice.basis


@eqx.filter_jit
def correlations(
    frames: Float[Array, "n rows columns"], scan: Scan, background: Any, tilts: Float[Array, "n 2"], lattice: Lattice
) -> Complex[Array, "lags n"]:
    """Of stored frames whose beams are tilted by so many pixels: one matrix product."""
    frames = jnp.fft.fftshift(zero_first(fill_gaps(masked(frames, scan), 2), scan), (1, 2))
    frames = (
        frames if background is None else frames - background.astype(frames.dtype) * frames.any((1, 2), keepdims=True)
    )
    shape = np.array(frames.shape[1:])
    lags = _lags(lattice).astype(frames.dtype)
    k = ((np.indices(frames.shape[1:]).reshape(2, -1).T - shape // 2) / shape).astype(frames.dtype)
    angles = 2 * np.pi * jnp.sum(lags[:, None] * k, axis=2)
    flat = frames.reshape(len(frames), -1).T
    parts = (jnp.matmul(part(angles), flat, precision="highest") for part in (jnp.cos, jnp.sin))
    return jax.lax.complex(*parts) * cis(
        -2 * np.pi * jnp.sum(lags[:, None] * (tilts / shape).astype(frames.dtype), axis=2)
    )


def _on_lattice(probe: Complex[Array, "rows columns"], lattice: Lattice) -> Complex[Array, "side side"]:
    """Its Fourier series at the lattice's points, within the circle that the window holds."""
    k = np.stack(np.meshgrid(*map(np.fft.fftfreq, probe.shape), indexing="ij")).reshape(2, -1).astype(probe.real.dtype)
    points = (np.arange(lattice.side) - lattice.side // 2).astype(k.dtype)
    along = jnp.sum(lattice.basis.astype(k.dtype)[:, :, None] * k, axis=1)
    first, second = cis(2 * np.pi * points[:, None] * along[:, None])
    window = jnp.matmul(first * jnp.fft.fft2(jnp.fft.ifftshift(probe)).ravel(), second.T, precision="highest")
    window = window * (np.hypot(*np.ix_(points, points)) <= lattice.side / 2)
    return window / norm(window)


def _epsilon(misfit: SomeLags) -> Float[Array, ""]:
    """The noise over the contrast, as a Wiener filter has it. Where the window passes least, there is only noise."""
    power = abs2(jnp.fft.fft2(misfit.values - misfit.values.mean(axis=(1, 2), keepdims=True), norm="ortho"))
    strength = misfit.strengths().mean()
    noise = jnp.quantile(power[1:], 0.3) / -math.log(0.7)
    return jnp.clip(
        sqrt(divide(noise * strength, jnp.maximum(power.mean() - noise, 1e-3 * noise))), _LEAST_EPSILON, 0.5
    )


@eqx.filter_jit
def complete_cube(
    values: Complex[Array, "lags rows columns"],
    probe: Complex[Array, "height width"],
    lattice: Lattice,
    epsilon: Float[Array, ""] | None,
    completes: bool,
    corner: Float[np.ndarray, " 2"],
    shape: tuple[int, ...],
) -> tuple[Complex[Array, "*shape"], Float[Array, ""]]:
    """The object, in which the raster's first patch begins at this corner, and the ε that was used."""
    misfit = SomeLags(
        values / values[0].real.mean(), _on_lattice(probe, lattice), (lattice.reach,) * 2, (lattice.stride,) * 2
    )
    epsilon = _epsilon(misfit) if epsilon is None else epsilon.astype(probe.real.dtype)
    x = complete_lags(misfit, epsilon, _ROUNDS if completes else 1)
    pixels = jnp.indices(shape, epsilon.dtype).reshape(2, -1).T - (corner + np.array(probe.shape) // 2).astype(
        epsilon.dtype
    )
    (a, b), (c, d) = lattice.basis.astype(epsilon.dtype)
    points = jnp.sum(pixels[:, :, None] * jnp.array([[d, -b], [-c, a]]), axis=1) / (a * d - b * c) + lattice.side // 2
    return _interpolated(x, points).reshape(shape), epsilon


def _interpolated(
    x: Complex[Array, "rows columns"], points: Float[Array, "n 2"], upsampling: int = 4
) -> Complex[Array, " n"]:
    rims = [(upsampling * n // 2 - n // 2, upsampling * n - n - (upsampling * n // 2 - n // 2)) for n in x.shape]
    fine = jnp.fft.ifft2(jnp.fft.ifftshift(jnp.pad(jnp.fft.fftshift(jnp.fft.fft2(x)), rims))) * upsampling**2
    return jax.scipy.ndimage.map_coordinates(fine, list(upsampling * points.T), order=1, mode="nearest")
