"""Where the frames were taken, and how they are laid out."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..errors import InputError
from ..numerics.arrays import is_concrete
from .checks import as_length, per_axis
from .propagation import FarField, NearField, Propagator

# The largest object, in pixels: 16,384 × 16,384. Positions that span more are nearly always in the wrong unit.
MOST_PIXELS = 2**28


class Grid(NamedTuple):
    """A complete regular grid of whole-pixel positions."""

    counts: tuple[int, ...]
    steps: tuple[int, ...]


class Scan(eqx.Module):
    """The geometry of any scan but the paper's. With one, intensities have the shape (frames, *detector).

    Args:
        positions: The first corner of each frame's patch, (row, column), in object pixels. They may be fractional,
            negative or far from zero, and in any order. Build the scan outside `jax.jit`: they set the object's shape.
        periodic: Whether patches wrap round the object's edge.
        centered: Whether zero frequency is at index K // 2 of a frame, not at index 0.
        mask: True where a detector pixel is bad, laid out like a frame.
        period: The shape of a periodic object. By default a raster's count times its step, or else the positions' span.
        propagator: `FarField()` by default, or a `NearField`, whose frames are images and have no centring.
        saturation: The level at which the detector saturates. By default it is found where counts pile up.
        pixel_size: The object's pixel in metres, or one for each axis. It gives pictures and resolutions their units.
        wavelength: In metres. With the pixel size, it lets a thick specimen be fitted as slices.
    """

    positions: Float[np.ndarray, "frames axes"]
    """Relative to `origin`."""
    origin: Int[np.ndarray, " axes"]
    """The floor of the smallest position on each axis."""
    mask: Bool[np.ndarray, "*detector"] | None
    propagator: Propagator
    saturation: Float[Array, ""] | None
    pixel_size: Float[Array, " axes"] | None
    wavelength: Float[Array, ""] | None
    _instrument: Any
    """What `load` has learnt of the instrument, for the solvers. None stands for a beamline."""
    _beams: Float[np.ndarray, "frames beams axes"] | None
    """If several beams light a frame, the position of each."""
    _raster_order: Int[np.ndarray, " frames"] | None
    periodic: bool = eqx.field(static=True)
    centered: bool = eqx.field(static=True)
    _span: tuple[int, ...] = eqx.field(static=True)
    _raster: Grid | None = eqx.field(static=True)
    _fractional: bool = eqx.field(static=True)

    def __init__(
        self,
        positions: Float[ArrayLike, "frames axes"],
        *,
        periodic: bool = False,
        centered: bool = False,
        mask: Bool[ArrayLike, "*detector"] | None = None,
        period: int | tuple[int, ...] | None = None,
        propagator: Propagator | None = None,
        saturation: Float[ArrayLike, ""] | None = None,
        pixel_size: Float[ArrayLike, " #axes"] | None = None,
        wavelength: Float[ArrayLike, ""] | None = None,
    ) -> None:
        given = _as_positions(positions)
        origin = np.floor(given.min(axis=0))
        self.positions = given - origin
        self.origin = origin.astype(np.int64)
        self.propagator = FarField() if propagator is None else propagator
        if not isinstance(self.propagator, Propagator):
            raise InputError(f"'propagator' must be FarField() or a NearField, not {propagator!r}")
        self.periodic = bool(periodic)
        self.centered = bool(centered) and isinstance(self.propagator, FarField)
        self.saturation = None if saturation is None else as_length("saturation", saturation)
        if pixel_size is None and isinstance(self.propagator, NearField):
            pixel_size = self.propagator.pixel_size
        if pixel_size is not None and np.size(pixel_size) not in (1, len(origin)):
            raise InputError(f"'pixel_size' must be one length, or one for each of {len(origin)} axes")
        self.pixel_size = None if pixel_size is None else as_length("pixel_size", pixel_size) * np.ones(len(origin))
        if wavelength is None and isinstance(self.propagator, NearField):
            wavelength = self.propagator.wavelength
        self.wavelength = None if wavelength is None else as_length("wavelength", wavelength)
        self._instrument = None
        self.mask = None if mask is None else _as_mask(mask)
        self._beams = None
        self._fractional = bool((self.positions % 1).any())
        span = tuple(int(v) + 1 for v in self.positions.max(axis=0))
        if math.prod(span) > MOST_PIXELS:
            raise InputError(
                f"'positions' span {' × '.join(f'{n:.3g}' for n in span)} pixels, above the limit of {MOST_PIXELS:,}: "
                "are they in the right unit?"
            )
        self._raster, self._raster_order = (None, None) if self._fractional else _find_raster(self.positions)
        self._span = _period(span, self._raster, period, self.periodic)

    def object_shape(self, window_shape: tuple[int, ...]) -> tuple[int, ...]:
        """The shape of the object that covers the patches exactly."""
        return self._span if self.periodic else tuple(s + n - 1 for s, n in zip(self._span, window_shape, strict=True))


def with_positions(scan: Scan, positions: Float[np.ndarray, "frames axes"], **changes: Any) -> Scan:
    """The same detector and beam at other positions, with nothing known of the instrument."""
    kept = ("periodic", "centered", "mask", "propagator", "saturation", "pixel_size", "wavelength")
    return Scan(
        positions, period=scan._span if scan.periodic else None, **{key: getattr(scan, key) for key in kept} | changes
    )


def with_beams(scan: Scan, beams: Float[np.ndarray, "frames beams axes"]) -> Scan:
    """With several beams lighting each frame. The first one's position is the frame's."""
    every = with_positions(scan, beams.reshape(-1, beams.shape[2]))
    changes = {"positions": beams[:, 0] - every.origin, "_beams": beams - every.origin, "_fractional": True}
    for name, value in (changes | {"_raster": None, "_raster_order": None}).items():
        object.__setattr__(every, name, value)
    return every


def with_instrument(scan: Scan, instrument: Any) -> Scan:
    return eqx.tree_at(lambda scan: scan._instrument, scan, instrument, is_leaf=lambda value: value is None)


def known_instrument(scan: Scan) -> Any:
    return scan._instrument


def raster_of(scan: Scan) -> tuple[Grid, Int[np.ndarray, " frames"]] | None:
    """The grid of whole pixels that the positions fill once each, and the order that lists its frames row by row."""
    return None if scan._raster is None else (scan._raster, scan._raster_order)  # type: ignore[return-value]


def depth_unit(scan: Scan) -> Float[Array, ""]:
    """The distance over which λz is a pixel's area."""
    if scan.wavelength is None or scan.pixel_size is None:
        raise InputError(
            "slices need the wavelength and the pixel size: give --energy, --voltage or --wavelength, and "
            "--pixel-size or the geometry; in Python, Scan(wavelength=..., pixel_size=...)"
        )
    side = (scan.pixel_size / scan.pixel_size[0]).prod() ** (1 / len(scan.origin)) * scan.pixel_size[0]
    return side * (side / scan.wavelength)


def full_scan(shape: tuple[int, ...]) -> Scan:
    """The paper's scan: every cyclic shift."""
    return Scan(np.indices(shape).reshape(len(shape), -1).T, periodic=True)


def _as_positions(positions: Float[ArrayLike, "frames axes"]) -> Float[np.ndarray, "frames axes"]:
    if not is_concrete(positions):
        raise InputError("'positions' set the object's shape, so they cannot be traced: build the Scan outside jax.jit")
    given = np.asarray(positions)
    given = given[:, None] if given.ndim == 1 else given
    if given.dtype.kind not in "uif" or given.ndim != 2 or given.size == 0:
        raise InputError(f"'positions' must be real with shape (frames, axes), not {given.dtype} {given.shape}")
    given = given.astype(float)
    if not (np.abs(given) < 2**52).all():
        raise InputError("'positions' holds NaN, infinite or enormous values")
    return given


def _as_mask(mask: Bool[ArrayLike, "*detector"]) -> Bool[np.ndarray, "*detector"] | None:
    bad = np.asarray(mask)
    if bad.dtype.kind not in "buif":
        raise InputError(f"'mask' must be boolean, not {bad.dtype}")
    if bad.all():
        raise InputError("'mask' marks every pixel as bad: it must be true on the bad pixels only")
    return bad != 0


def _find_raster(positions: Float[np.ndarray, "frames axes"]) -> tuple[Grid | None, np.ndarray | None]:
    """The grid that whole-pixel positions fill once each, and the order that lists the frames row by row."""
    whole = positions.astype(np.int64)
    steps = np.maximum(np.gcd.reduce(whole, axis=0), 1)
    counts = tuple((whole.max(axis=0) // steps + 1).tolist())
    if math.prod(counts) != len(whole):
        return None, None
    cells = np.ravel_multi_index(tuple((whole // steps).T), counts)
    order = np.argsort(cells, kind="stable")
    if (cells[order] != np.arange(len(cells))).any():
        return None, None
    return Grid(counts, tuple(steps.tolist())), order.astype(np.int32)


def _period(
    span: tuple[int, ...], raster: Grid | None, period: int | tuple[int, ...] | None, periodic: bool
) -> tuple[int, ...]:
    if period is None:
        return tuple(np.multiply(*raster).tolist()) if periodic and raster else span
    shape = per_axis("period", period, len(span))
    if not periodic:
        raise InputError("'period' is for a periodic scan: pass periodic=True too")
    if any(p < s for p, s in zip(shape, span, strict=True)):
        raise InputError(f"'period' {shape} is shorter than the positions' span {span}")
    return shape


def beam_positions(scan: Scan) -> Float[np.ndarray, "frames beams axes"]:
    """Relative to the scan's origin. A frame has one beam, unless several light it at once."""
    return scan.positions[:, None] if scan._beams is None else scan._beams


def is_fractional(scan: Scan) -> bool:
    """Whether any position lies between pixels. This is known even if the scan is traced."""
    return scan._fractional
