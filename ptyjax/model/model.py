"""`Model`: all that makes frames."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from ..errors import InputError
from ..numerics.arrays import Values, in_precision, is_concrete, is_eager, namespace
from ..numerics.elementary import complex_type, sqrt
from ..numerics.pairs import as_pairs
from ..numerics.tracing import TracedFunction, shapes_of
from .backends import Backend, Scene, expected_frames
from .checks import as_array, as_length, per_axis, require_detector, require_finite, require_fit, require_signal
from .effect import Effect, Setting, Waves, has_users_code, is_hooked, map_fields, overrides, rows_of
from .exposure import Exposure
from .kernel_check import kernel_serves
from .patches import extend
from .propagation import NearField, Propagator, Shape
from .scan import Scan, beam_positions, depth_unit, full_scan, is_fractional

Rows = Int[Values, " some"] | slice
"""Some of a model's frames."""

# A position that has been changed may leave the object by this many pixels. The probe then moves within its window.
_OVERHANG = 2
# Fewer pixels of frames than this are not worth loading the kernel for.
_WORTH_THE_KERNEL = 2**20


class Model(eqx.Module):
    """All that makes frames. It is a pytree: change it with `equinox.tree_at`, and differentiate `misfit` in it.

    Args:
        object: The specimen's transmission. With one more axis in front, its slices, the entrance first.
        probe: The window, with as many axes as the positions. One more, in front, lists incoherent modes.
        scan: Its positions are indices into `object`. But an object that covers an open scan's patches exactly, as a
            result's does, begins at the floor of the smallest position. Without a scan, every cyclic shift is taken.
        positions: In place of the scan's, as indices into `object`. Unlike a `Scan`'s, they may be traced.
        frequencies: The detector's size on each axis. By default the probe's.
        slice_spacing: In metres. The scan must then have a wavelength and a pixel size.
        frame_scale: A factor on each frame.
        background: Counts that are added to every frame, laid out like one.
        effects: Instances of `Effect`, which act in this order.
    """

    object: Complex[Values, "*slices_and_shape"]
    probe: Complex[Values, "*modes_and_window"]
    positions: Float[Values, "frames *beams axes"] | None
    """The first corner of each frame's patch, in pixels. Inside a fit, None stands for `corners` exactly."""
    corners: Int[Values, "frames beams axes"]
    """Where each patch is cut. What is left of its position moves the probe."""
    propagator: Propagator
    detector: Shape = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    centered: bool = eqx.field(static=True)
    is_grid: bool = eqx.field(static=True)
    """Whether frames are laid out as in the paper's setting: object.shape + detector."""
    spacing: Float[Values, " axes"] | None
    """λz from one slice to the next, in squared pixels."""
    frame_scale: Float[Values, " frames"] | None
    background: Float[Values, "*detector"] | None
    effects: tuple[Effect, ...]
    mask: Bool[Values, "*detector"] | None
    saturation: Float[Values, ""] | None
    backend: Backend = eqx.field(static=True)
    fingerprint: str = eqx.field(static=True)
    """What users' effects compute, as a key for compiled programs. This and `backend` are set for each call."""

    def __init__(
        self,
        object: Inexact[ArrayLike, "*slices_and_shape"],
        probe: Inexact[ArrayLike, "*modes_and_window"],
        scan: Scan | None = None,
        *,
        positions: Float[ArrayLike, "frames axes"] | None = None,
        frequencies: int | Shape | None = None,
        slice_spacing: Float[ArrayLike, ""] | None = None,
        frame_scale: Float[ArrayLike, " frames"] | None = None,
        background: Float[ArrayLike, "..."] | None = None,
        effects: Sequence[Effect] = (),
    ) -> None:
        if scan is not None and not isinstance(scan, Scan):
            raise InputError(f"'scan' must be a Scan, not {type(scan).__name__}: wrap the positions in Scan(positions)")
        x = as_array(object, "object")
        window = as_array(probe)
        require_finite("object", x)
        require_signal("window", window)
        self.is_grid = scan is None
        self.backend = Backend.XLA
        self.fingerprint = ""
        if slice_spacing is not None and (scan is None or x.ndim != len(scan.origin) + 1):
            raise InputError("'slice_spacing' needs a scan, and an object with one more axis than its positions")
        shape = x.shape if slice_spacing is None else x.shape[1:]
        scan = full_scan(shape) if scan is None else scan
        window_shape = _window_shape(window.shape, shape, scan)
        real = np.finfo(x.dtype).dtype

        self.object = x.astype(complex_type(x))
        self.probe = window.astype(complex_type(x))
        self.detector = per_axis("frequencies", window_shape if frequencies is None else frequencies, len(shape))
        self.propagator = scan.propagator
        self.periodic = scan.periodic
        self.centered = scan.centered
        self.mask = scan.mask
        self.saturation = scan.saturation
        self.spacing = None if slice_spacing is None else spacing_of(scan, slice_spacing).astype(real)

        covers_exactly = not scan.periodic and shape == scan.object_shape(window_shape)
        own = scan.positions if covers_exactly else scan.positions + scan.origin
        self.corners = _corners_of(own[:, None], shape if scan.periodic else None)
        self.positions = _real("positions", own if positions is None else positions, own.shape, real)
        self.frame_scale = _real("frame_scale", frame_scale, own.shape[:1], real)
        self.background = _real("background", background, self.detector, real)
        setting = Setting(scan, np.ones((), real), np.ones(self.detector, real), tuple(map(slice, shape)))
        self.effects = tuple(prepared(effect, setting) for effect in _as_effects(effects))

        if not any(overrides(effect, "on_frames") for effect in self.effects):
            require_detector(self.detector, window_shape, isinstance(scan.propagator, NearField))
        if sum(overrides(effect, "on_split") for effect in self.effects) > 1:
            raise InputError("only one of 'effects' may split the beam")
        if scan.mask is not None and scan.mask.shape != self.detector:
            raise InputError(f"'mask' has shape {scan.mask.shape}, but the frames have {self.detector}")
        if is_concrete(self.corners):
            _require_inside(self.corners, self, overhang=0)

    def frames(self, numbers: Int[ArrayLike, " some"] | slice | None = None) -> Float[Array, "frames *detector"]:
        """The expected counts, laid out as the scan's frames are. With `numbers`, a list of those frames alone."""
        rows = numbers if isinstance(numbers, slice | jax.Array | None) else np.asarray(numbers)
        model = placed(self if rows is None else with_rows(self, rows))
        is_large = len(model.corners) * math.prod(model.detector) >= _WORTH_THE_KERNEL
        return _frames(for_program(model, Backend.KERNEL if is_large and is_eager(model) else Backend.XLA))

    @property
    def axes(self) -> int:
        """How many the scan has."""
        return len(self.detector)

    @property
    def shape(self) -> Shape:
        """That of one slice of the object."""
        return self.object.shape[-self.axes :]

    @property
    def window(self) -> Shape:
        """The shape of one mode of the probe."""
        return self.probe.shape[-self.axes :]

    @property
    def real_type(self) -> np.dtype:
        """The precision in which it computes."""
        return np.finfo(self.object.dtype).dtype

    @property
    def waves(self) -> Waves:
        """The object with an axis of slices, and the probe with one of modes."""
        return Waves(self.object.reshape(-1, *self.shape), self.probe.reshape(-1, *self.window))

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in some fields. Nothing is checked."""
        return assembled(type(self), **{f.name: getattr(self, f.name) for f in dataclasses.fields(self)} | changes)


def assembled(kind: type[Any] = Model, **fields: Any) -> Any:
    """A model from its fields, without the constructor's checks. Those that are left out are empty."""
    model = object.__new__(kind)
    empty = dict.fromkeys(field.name for field in dataclasses.fields(kind))
    for name, value in (
        empty | {"is_grid": False, "effects": (), "backend": Backend.XLA, "fingerprint": ""} | fields
    ).items():
        if name not in empty:
            raise TypeError(f"a Model has no field {name!r}")
        object.__setattr__(model, name, value)
    return model


def model_on(scan: Scan, x: Values, probe: Values, detector: Shape, **fields: Any) -> Model:
    """The model of checked arrays whose object begins at the scan's origin, and whose frames have zero frequency first.

    It leaves out fractions that are known to be zero, so it has no gradient in its positions.
    """
    positions = beam_positions(scan)
    return assembled(
        object=x,
        probe=probe,
        positions=positions.astype(np.finfo(x.dtype).dtype) if is_fractional(scan) else None,
        corners=_corners_of(positions, None),
        propagator=scan.propagator,
        detector=detector,
        periodic=scan.periodic,
        centered=False,
        **fields,
    )


def with_rows(model: Model, rows: Rows) -> Model:
    """The model of some of its frames, in this order."""
    per_frame = {"corners": model.corners, "positions": model.positions, "frame_scale": model.frame_scale}
    effects = tuple(rows_of(effect, rows) for effect in model.effects)
    return model.replace(**jax.tree.map(lambda values: values[rows], per_frame), effects=effects, is_grid=False)


def placed(model: Model, overhang: float = _OVERHANG) -> Model:
    """The model with each patch cut near its position, and inside the object, as the back ends need it.

    A patch keeps its corner for as long as that is near, so the frames change smoothly with a position. One beyond the
    object is an error, or where the positions are traced, makes the frames NaN.
    """
    if model.positions is None:
        return model
    xp = namespace(model.positions, model.corners)
    stated = model.positions.reshape(model.corners.shape)
    if is_concrete(stated, model.corners):
        xp = np
        stated = np.asarray(stated)
        _require_inside(stated, model, overhang)
    floors = xp.floor(stated if xp is np else jax.lax.stop_gradient(stated)).astype(np.int32)
    corners = xp.where(abs(stated - model.corners - 0.5) < 1, model.corners, floors)
    if model.periodic:
        inside = corners % np.array(model.shape, np.int32)
        stated = stated + (inside - corners).astype(stated.dtype)
    else:
        inside = xp.clip(corners, 0, _room(model))
    if xp is np:
        return model.replace(corners=inside, positions=stated if (stated != inside).any() else None)
    is_inside = _is_inside(model.corners, model, 0) & _is_inside(stated, model, overhang)
    return model.replace(corners=inside, positions=stated, probe=jnp.where(is_inside, model.probe, jnp.nan))


def exposures(model: Model, rows: Rows = slice(None)) -> list[Exposure]:
    """For some frames: the bare exposure, and what each effect in turn makes of it."""
    corners = model.corners[rows]
    amplitude = jnp.ones(corners.shape[:2], model.real_type)
    if model.frame_scale is not None:
        amplitude = amplitude * sqrt(model.frame_scale[rows])[:, None]
    shifts = None if model.positions is None else model.positions[rows] - corners.astype(model.real_type)
    background = None if model.background is None else zero_first(model.background, model)
    found = [Exposure(model.waves.probe, amplitude, shifts, spacing=model.spacing, background=background)]
    for effect in model.effects:
        found.append(rows_of(effect, rows).on_exposure(found[-1]))
    return found


def scene_of(model: Model, rows: Rows = slice(None)) -> Scene:
    """What the back ends need to know of some frames."""
    hooked = filter(is_hooked, model.effects)
    return Scene(exposures(model, rows)[-1], model.propagator, model.detector, [rows_of(e, rows) for e in hooked])


def predicted(model: Model, rows: Rows) -> Float[Array, "some *detector"]:
    """The expected counts of some frames of a model that has been `placed`, with zero frequency first."""
    x = as_pairs(extend(model.waves.object, model.window, model.periodic))
    return expected_frames(x, model.corners[rows], scene_of(model, rows), model.backend is Backend.KERNEL)


def zero_first(frames: Values, layout: Model | Scan) -> Values:
    """Frames as they are stored, with zero frequency put first."""
    return namespace(frames).fft.ifftshift(frames, _detector_axes(layout)) if layout.centered else frames


def as_stored(frames: Values, layout: Model | Scan) -> Values:
    """The inverse of `zero_first`."""
    return namespace(frames).fft.fftshift(frames, _detector_axes(layout)) if layout.centered else frames


def masked(frames: Values, layout: Model | Scan) -> Values:
    """Stored frames with NaN in the bad pixels."""
    return frames if layout.mask is None else namespace(frames, layout.mask).where(layout.mask, np.nan, frames)


def for_program(model: Model, backend: Backend) -> Model:
    """A placed model with its fingerprint, and with this back end unless the kernel cannot serve it."""
    fingerprint = ""
    if any(map(has_users_code, model.effects)):
        fingerprint = TracedFunction(lambda own: predicted(own, slice(1)), shapes_of(model)).fingerprint()
    return model.replace(backend=usable_backend(backend, model.detector, model.real_type), fingerprint=fingerprint)


def usable_backend(backend: Backend, detector: Shape, real: np.dtype) -> Backend:
    """This one, or XLA if the kernel cannot serve such frames."""
    return backend if backend is not Backend.XLA and kernel_serves(detector, real) else Backend.XLA


def prepared(effect: Effect, setting: Setting) -> Effect:
    """The effect with arrays for this scan, in its precision."""
    count = len(setting.scan.positions)

    def checked(name: str, values: Values) -> Values:
        if name in effect.per_frame and np.shape(values)[:1] != (count,):
            key = f"{type(effect).__name__}.{name}"
            raise InputError(f"'{key}' has shape {np.shape(values)}, and needs a row for {count} frames")
        return values if name in effect.held else 1.0 * values

    return in_precision(map_fields(checked, effect.on_prepare(setting)), setting.mean.dtype)


def spacing_of(scan: Scan, slice_spacing: Float[ArrayLike, ""]) -> Float[Array, " axes"]:
    """From metres between slices to λz in squared pixels."""
    depth_unit(scan)  # It refuses a scan that lacks these two.
    assert scan.wavelength is not None and scan.pixel_size is not None
    return (scan.wavelength / scan.pixel_size) * (as_length("slice_spacing", slice_spacing) / scan.pixel_size)


@eqx.filter_jit
def _frames(model: Model) -> Array:
    frames = as_stored(predicted(model, slice(None)), model)
    frames = frames if model.saturation is None else jnp.minimum(frames, model.saturation.astype(frames.dtype))
    return jnp.reshape(frames, model.shape + model.detector) if model.is_grid else jnp.asarray(frames)


def _detector_axes(layout: Model | Scan) -> tuple[int, ...]:
    return tuple(range(-(layout.axes if isinstance(layout, Model) else len(layout.origin)), 0))


def _window_shape(probe: Shape, shape: Shape, scan: Scan) -> Shape:
    """The shape of one mode, once it is known to suit the object and the scan."""
    if len(scan.origin) != len(shape):
        raise InputError(f"'positions' has {len(scan.origin)} axes, but the object has {len(shape)}")
    window = probe[1:] if len(probe) == len(shape) + 1 else probe
    require_fit(window, shape)
    if scan.periodic and scan.object_shape(window) != shape:
        raise InputError(
            f"the scan's period is {scan.object_shape(window)}, but the object has shape {shape}: "
            "pass period=x.shape to Scan"
        )
    return window


def _corners_of(
    positions: Float[Values, "frames beams axes"], period: Shape | None
) -> Int[Values, "frames beams axes"]:
    corners = namespace(positions).floor(positions)
    return (corners if period is None else corners % np.array(period)).clip(-(2**30), 2**30).astype(np.int32)


def _real(name: str, values: ArrayLike | None, shape: Shape, real: np.dtype) -> Values | None:
    if values is None:
        return None
    array = as_array(values, name)
    require_finite(name, array)
    if array.dtype.kind == "c" or array.shape not in (shape, ()):
        raise InputError(f"'{name}' must be real with shape {shape}, not {array.dtype} {array.shape}")
    return namespace(array).broadcast_to(array, shape).astype(real)


def _as_effects(effects: Sequence[Effect] | Effect) -> Sequence[Effect]:
    listed = effects if isinstance(effects, Sequence) else (effects,)
    if not all(isinstance(effect, Effect) for effect in listed):
        raise InputError(f"'effects' must be instances of subclasses of Effect, not {effects!r}")
    return listed


def _room(model: Model) -> Int[np.ndarray, " axes"]:
    """The last corner at which a patch is inside the object."""
    return np.subtract(model.shape, model.window, dtype=np.int32)


def _is_inside(positions: Values, model: Model, overhang: float) -> Bool[Values, ""] | bool:
    return model.periodic or ((positions >= -overhang) & (positions < _room(model) + 1 + overhang)).all()


def _require_inside(positions: Values, model: Model, overhang: float) -> None:
    if not _is_inside(np.asarray(positions), model, overhang):
        first, last = (np.floor(extreme(np.asarray(positions), axis=(0, 1))) for extreme in (np.min, np.max))
        raise InputError(
            f"'positions' put patches from {first.tolist()} to {(last + model.window).tolist()}, outside the object "
            f"of shape {model.shape}"
        )
