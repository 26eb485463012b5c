"""`measure`: the frames of a whole scan, and their layout as they are stored."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Shaped

from ..errors import InputError
from ..numerics.compiling import is_concrete, namespace
from ..numerics.elementary import complex_type
from ..numerics.pairs import as_pairs
from .backends import BeamPath, Scene, expected_frames
from .checks import as_length, as_numbers, as_window, per_axis, require_detector, require_finite, require_fit
from .exposure import Exposure
from .patches import extend
from .propagation import NearField, Shape
from .scan import Scan, depth_unit, full_scan, known_instrument, split_positions


def simulate_frames(
    x: Complex[Array, "*shape"],
    probe: Complex[Array, "modes *window"],
    scan: Scan,
    detector: Shape,
    spacing: Any = None,
) -> Float[Array, "frames *detector"]:
    """All frames, zero frequency first, of an object or slices whose index 0 is the scan's origin."""
    corners, shifts = split_positions(scan, x.real.dtype)
    exposure = Exposure(probe, jnp.ones(corners.shape[:2], x.real.dtype), shifts)
    if spacing is not None:
        assert scan.wavelength is not None and scan.pixel_size is not None
        gaps = (scan.wavelength / scan.pixel_size) * (spacing / scan.pixel_size)
        exposure = exposure._replace(spacing=gaps.astype(x.real.dtype))
    slices = extend(x[None] if spacing is None else x, probe.shape[1:], scan.periodic)
    return expected_frames(as_pairs(slices), corners, Scene(exposure), BeamPath(scan.propagator, detector))


def to_stored(frames: Shaped[Array, "*frames"], scan: Scan) -> Shaped[Array, "*frames"]:
    """From zero frequency first to the scan's layout."""
    return namespace(frames).fft.fftshift(frames, tuple(range(-len(scan.origin), 0))) if scan.centered else frames


def from_stored(frames: Shaped[Array, "*frames"], scan: Scan) -> Shaped[Array, "*frames"]:
    """From the scan's layout to zero frequency first."""
    return namespace(frames).fft.ifftshift(frames, tuple(range(-len(scan.origin), 0))) if scan.centered else frames


def masked(frames: Float[Array, "*frames"], scan: Scan) -> Float[Array, "*frames"]:
    """Stored frames with NaN in the bad pixels."""
    return frames if scan.mask is None else namespace(frames, scan.mask).where(scan.mask, np.nan, frames)


def measure(
    x: Inexact[ArrayLike, "*shape"],
    window: Inexact[ArrayLike, "*window"],
    scan: Scan | None = None,
    *,
    frequencies: int | Shape | None = None,
    slice_spacing: Float[ArrayLike, ""] | None = None,
) -> Float[Array, "..."]:
    """The noiseless intensities y[s, k] = |DFT(window · x[s : s + δ])[k]|², in the precision of `x`.

    Args:
        x: The object, with any number of axes.
        window: The window, or probe, with as many axes. One more, in front, lists incoherent modes.
        scan: Without one, every cyclic shift is taken and the result has the shape x.shape + detector. With one, the
            result is (frames, *detector), and the scan's positions are indices into `x`.
        frequencies: The detector's size K on each axis, from δ up. By default 2δ − 1, or δ in the near field.
        slice_spacing: In metres. Then `x` has one more axis in front, for slices, with the entrance first. The scan
            must have a wavelength and a pixel size.
    """
    if simulate := scan is not None and getattr(known_instrument(scan), "simulate", None):
        return simulate(x, window, frequencies)
    x, probe, detector, spacing = prepare_exposure(x, window, scan, frequencies, slice_spacing)
    return _measure(x, probe, scan, detector, spacing)


def prepare_exposure(
    x: Any, window: Any, scan: Scan | None, frequencies: int | Shape | None, spacing: Any = None
) -> tuple[Complex[Array, "*shape"], Complex[Array, "modes *window"], Shape, Float[Array, ""] | None]:
    """Check the arguments of `measure`, and return the object, the probe, the detector's shape and the spacing."""
    x = as_numbers("object", x)
    require_finite("object", x)
    if spacing is not None:
        if scan is None or x.ndim != len(scan.origin) + 1 or not len(x):
            raise InputError("'slice_spacing' needs a scan, and an object with one more axis than its positions")
        depth_unit(scan)
        _, probe, detector, _ = prepare_exposure(x[0], window, scan, frequencies)
        return x.astype(complex_type(x)), probe, detector, as_length("slice_spacing", spacing)
    probe = as_window(window, x)
    probe = probe if probe.ndim == x.ndim + 1 > 1 else probe[None]
    window_shape = probe.shape[1:]
    require_fit(window_shape, x.shape)
    near = scan is not None and isinstance(scan.propagator, NearField)
    usual = window_shape if near else tuple(2 * n - 1 for n in window_shape)
    detector = per_axis("frequencies", usual if frequencies is None else frequencies, x.ndim)
    require_detector(detector, window_shape, near)
    if scan is not None:
        _require_covered(x.shape, window_shape, scan)
    return x.astype(complex_type(x)), probe, detector, None


@eqx.filter_jit
def _measure(x: Array, probe: Array, scan: Scan | None, detector: Shape, spacing: Array | None) -> Array:
    if scan is None:
        return simulate_frames(x, probe, full_scan(x.shape), detector).reshape(x.shape + detector)
    x = jnp.roll(x, -scan.origin, range(-len(detector), 0))
    return to_stored(simulate_frames(x, probe, scan, detector, spacing), scan)


def _require_covered(shape: Shape, window_shape: Shape, scan: Scan) -> None:
    if len(scan.origin) != len(shape):
        raise InputError(f"'positions' has {len(scan.origin)} axes, but the object has {len(shape)}")
    origin = np.asarray(scan.origin) if is_concrete(scan.origin) and not scan.periodic else np.zeros(len(shape), int)
    end = origin + (np.array(scan.object_shape(window_shape)) if not scan.periodic else 0)
    if (origin < 0).any() or (end > shape).any():
        raise InputError(
            f"'positions' put patches from {origin.tolist()} to {end.tolist()}, outside the object of shape {shape}"
        )
    if scan.periodic and scan.object_shape(window_shape) != shape:
        raise InputError(
            f"the scan's period is {scan.object_shape(window_shape)}, but the object has shape {shape}: "
            "pass period=x.shape to Scan"
        )
