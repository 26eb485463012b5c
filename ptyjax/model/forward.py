"""The one forward model, which serves simulation, fitting and design: object → patches → exit waves → frames."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, Shaped

from ..errors import InputError
from ..numerics.elementary import abs2, complex_type, divide, filtered_by, is_concrete
from .checks import as_length, as_numbers, as_window, per_axis, require_detector, require_finite, require_fit
from .effect import Effect
from .propagation import NearField, Propagator, shift_ramp, slice_propagator
from .scan import Scan, full_scan, split_positions

Shape = tuple[int, ...]


def extend(x: Shaped[Array, "*shape"], window_shape: Shape, periodic: bool) -> Shaped[Array, "*extended"]:
    """Repeat the start of a periodic object after its end, so that every patch is a plain slice."""
    after = [0] * (x.ndim - len(window_shape)) + [n - 1 for n in window_shape]
    return jnp.pad(x, [(0, n) for n in after], "wrap") if periodic else x


def cut_patches(
    x: Shaped[Array, "slices *shape"], corners: Int[Array, "frames axes"], window_shape: Shape
) -> Shaped[Array, "frames slices *window"]:
    """The part of the object under the window in each frame."""
    axes = tuple(range(1, x.ndim))
    numbers = jax.lax.GatherDimensionNumbers((*axes, x.ndim), (), axes)
    return jax.lax.gather(x, corners, numbers, (len(x), *window_shape), mode="clip")


def add_patches(
    x: Shaped[Array, "slices *shape"],
    corners: Int[Array, "frames axes"],
    patches: Shaped[Array, "frames slices *window"],
) -> Shaped[Array, "slices *shape"]:
    """x plus the adjoint of `cut_patches`."""
    axes = tuple(range(1, x.ndim))
    return jax.lax.scatter_add(
        x, corners, patches, jax.lax.ScatterDimensionNumbers((*axes, x.ndim), (), axes), mode="clip"
    )


def _for_each(wave: Complex[Array, "modes *window"], frames: int) -> Complex[Array, "frames modes *window"]:
    """A broadcast written as a gather. On a CPU its adjoint is several times faster than a complex sum over frames."""
    return cut_patches(wave, jnp.zeros((frames, wave.ndim - 1), jnp.int32), wave.shape[1:])


def shift_probe(
    probe: Complex[Array, "modes *window"], shifts: Float[Array, "frames axes"] | None, frames: int
) -> Complex[Array, "frames modes *window"]:
    """The probe of each frame, moved by a fraction of a pixel with a Fourier ramp."""
    if shifts is None:
        return _for_each(probe, frames)
    axes = range(1 - probe.ndim, 0)
    return jnp.fft.ifftn(
        _for_each(jnp.fft.fftn(probe, axes=axes), frames) * shift_ramp(shifts, probe.shape[1:]), axes=axes
    )


def moved_by(
    shifts: Float[Array, "frames axes"] | None, effects: Sequence[Effect]
) -> Float[Array, "frames axes"] | None:
    """Some shifts plus those of the effects, or None if there are none."""
    terms = [term for term in (shifts, *(effect._shifts() for effect in effects)) if term is not None]
    return jax.tree.reduce(jnp.add, terms) if terms else None


def at_entrance(
    probe: Complex[Array, "modes *window"], effects: Sequence[Effect], slices: int, way: int = 1
) -> Complex[Array, "modes *window"]:
    """The probe on the first slice, from the one that a fit keeps; or with −1, the other way."""
    for effect in effects:
        if gaps := effect._probe_depth() * (slices - 1):
            probe = filtered_by(probe, effect._onward(probe.shape[1:], -way * gaps))  # type: ignore[arg-type]
    return probe


def transmit(
    patches: Complex[Array, "frames slices *window"],
    probes: Complex[Array, "frames states *window"],
    effects: Sequence[Effect],
) -> Complex[Array, "frames states *window"]:
    """The exit waves. Each slice multiplies the wave, which then spreads on its way to the next."""
    if patches.shape[1] == 1:
        return patches * probes
    factors = [factor for effect in effects if (factor := effect._onward(patches.shape[2:], 1)) is not None]
    onward = jax.tree.reduce(jnp.multiply, factors)
    first, *others = jnp.split(patches, patches.shape[1], axis=1)
    waves = first * probes
    for patch in others:
        waves = patch * filtered_by(waves, onward)
    return waves


def expose(
    patches: Complex[Array, "frames slices *window"],
    probe: Complex[Array, "modes *window"],
    shifts: Float[Array, "frames axes"] | None,
    propagator: Propagator,
    detector: Shape,
    effects: Sequence[Effect] = (),
) -> Float[Array, "frames *detector"]:
    """The intensities that patches send to the detector. The probe's modes add incoherently."""
    shifts = moved_by(shifts, effects)
    for effect in effects:
        probe = effect._on_beam(probe)
    probes = shift_probe(at_entrance(probe, effects, patches.shape[1]), shifts, len(patches))
    for effect in effects:
        probes = effect.on_probe(probes)
    frames = abs2(propagator(transmit(patches, probes, effects), shifts, detector)).sum(axis=1)
    for effect in effects:
        frames = effect.on_frames(frames)
    return frames


def simulate_frames(
    x: Complex[Array, "*shape"],
    probe: Complex[Array, "modes *window"],
    scan: Scan,
    detector: Shape,
    spacing: Any = None,
) -> Float[Array, "frames *detector"]:
    """All frames, zero frequency first, of an object or slices whose index 0 is the scan's origin."""
    corners, shifts = split_positions(scan, x.real.dtype)
    slices, effects = (x[None], ()) if spacing is None else (x, (_Gaps(_gaps(spacing, scan).astype(x.real.dtype)),))
    patches = cut_patches(extend(slices, probe.shape[1:], scan.periodic), corners, probe.shape[1:])
    return expose(patches, probe, shifts, scan.propagator, detector, effects)


class _Gaps(Effect):
    spacings: Float[Array, " axes"]

    def _onward(self, window: Shape, gaps: float) -> Complex[Array, "*window"]:
        return slice_propagator(window, gaps * self.spacings)


def _gaps(spacing: Any, scan: Scan) -> Float[Array, " axes"]:
    assert scan.wavelength is not None and scan.pixel_size is not None
    return (scan.wavelength / scan.pixel_size) * (spacing / scan.pixel_size)


def to_stored(frames: Shaped[Array, "*frames"], scan: Scan) -> Shaped[Array, "*frames"]:
    """From zero frequency first to the scan's layout."""
    return jnp.fft.fftshift(frames, range(-len(scan.origin), 0)) if scan.centered else frames


def from_stored(frames: Shaped[ArrayLike, "*frames"], scan: Scan) -> Shaped[Array, "*frames"]:
    """From the scan's layout to zero frequency first."""
    return jnp.fft.ifftshift(frames, range(-len(scan.origin), 0)) if scan.centered else jnp.asarray(frames)


def in_units(frames: Float[Array, "*frames"], scan: Scan, unit: Float[Array, ""]) -> Float[Array, "*frames"]:
    """Stored frames over a unit, with NaN in the masked pixels."""
    return (frames if scan.mask is None else jnp.where(scan.mask, jnp.nan, frames)) * divide(1, unit)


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
        scan._depth_unit()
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
