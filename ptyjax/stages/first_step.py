"""`invert`: from frames to a band, for the paper's scan or any raster."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..errors import InputError
from ..model.checks import as_intensities, as_window, require_finite, require_fit
from ..model.model import zero_first
from ..model.propagation import NearField
from ..model.scan import Scan, raster_of
from ..numerics.elementary import peak_of
from .band import Shape
from .inversion import Inverse, as_epsilon, block_svd, require_all_lags, require_full_scan, truncate
from .raster import raster_inverse


def invert(
    y: Float[ArrayLike, "..."],
    window: Inexact[ArrayLike, "*window"],
    epsilon: Float[ArrayLike, ""] = 0.0,
    smooth: bool = False,
    *,
    scan: Scan | None = None,
) -> Inverse:
    """Step 1 of both algorithms: the inverse of M, truncated at `epsilon` times its largest singular value.

    Args:
        y: The intensities, as `measure` returns them.
        smooth: Replace the threshold by a gate with a gradient in ε.
        scan: A raster, which may be open or have a stride. The band is then the one of least norm, with ε as a
            damping. Without a scan, `y` is taken to hold every cyclic shift.
    """
    y = as_intensities(y)
    window = as_window(window, y)
    require_finite("intensities", y)
    if scan is None:
        require_full_scan(y.shape, window.shape)
        steps, shape = (1,) * window.ndim, y.shape[: window.ndim]
    else:
        steps, shape = _raster_for(y.shape, window.shape, scan)
        y = as_grid(y, scan)
    require_all_lags(y.shape[window.ndim :], window.shape, "the inverse")
    return _invert(y, window, as_epsilon(epsilon), smooth, steps, shape)


@eqx.filter_jit
def _invert(
    y: Float[Array, "*counts_and_detector"],
    window: Complex[Array, "*window"],
    epsilon: Float[Array, ""],
    smooth: bool,
    steps: Shape,
    shape: Shape,
) -> Inverse:
    unit = peak_of(y)
    brightness = peak_of(window)
    scale = unit / brightness / brightness
    y = y / unit
    window = window * (1 / brightness)
    if y.shape[: window.ndim] != shape:
        return raster_inverse(y, window, epsilon, smooth, steps, shape, scale)
    inverse = truncate(block_svd(y, window), epsilon, smooth)
    return dataclasses.replace(inverse, band=inverse.band.with_diagonals(scale * inverse.band.diagonals))


def _raster_for(frames: Shape, window_shape: Shape, scan: Scan) -> tuple[Shape, Shape]:
    """The steps and the object's shape, if these frames can be lifted."""
    if not isinstance(scan, Scan):
        raise InputError(f"'scan' must be a Scan, not {type(scan).__name__}: wrap the positions in Scan(positions)")
    count, axes = scan.positions.shape
    if len(window_shape) != axes or len(frames) != axes + 1 or frames[0] != count:
        raise InputError(
            f"'scan' has {count} positions with {axes} axes, which does not suit 'intensities' of shape {frames} and a "
            f"'window' of shape {window_shape}"
        )
    if obstacle := obstacle_in(scan) or lack_of_overlap(scan, window_shape):
        raise InputError(f"the inverse cannot take this scan: {obstacle}")
    shape = scan.object_shape(window_shape)
    require_fit(window_shape, shape)
    return raster_of(scan)[0].steps, shape  # type: ignore[index]


def obstacle_in(scan: Scan, bad_pixels: bool = True) -> str | None:
    """What keeps the frames of a scan from being lifted, whatever they hold."""
    obstacles = {
        "the frames are not far fields": isinstance(scan.propagator, NearField),
        "'positions' must fill a regular raster of whole pixels, once each": raster_of(scan) is None,
        "'mask' hides detector pixels, and every frequency is needed": bad_pixels and scan.mask is not None,
        "the detector saturates": scan.saturation is not None,
    }
    return next((text for text, holds in obstacles.items() if holds), None)


def lack_of_overlap(scan: Scan, window_shape: Shape) -> str | None:
    """In words, if the frames of a raster do not overlap."""
    steps = raster_of(scan)[0].steps  # type: ignore[index]
    if all(step < max(n, 2) for step, n in zip(steps, window_shape, strict=True)):
        return None
    return "'positions' step by the whole window or more, so no two frames overlap"


def as_grid(frames: Float[ArrayLike, "frames *detector"], scan: Scan) -> Float[Array, "*counts_and_detector"]:
    """The frames of a raster, arranged as the scan's axes and then the detector's, zero frequency first."""
    raster, order = raster_of(scan)  # type: ignore[misc]
    listed = jnp.asarray(zero_first(frames, scan))  # type: ignore[arg-type]
    return listed[order].reshape(raster.counts + listed.shape[1:])
