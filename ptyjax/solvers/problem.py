"""A checked reconstruction problem."""

import dataclasses
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..data.stack import Stack, sample_of
from ..errors import InputError
from ..instruments.beamline.beamline import Beamline
from ..instruments.instrument import Instrument, TiledInstrument
from ..model.checks import as_array, as_intensities, as_window, require_detector, require_fit, require_signal
from ..model.model import as_stored, masked, zero_first
from ..model.propagation import NearField
from ..model.scan import Scan, full_scan, known_instrument, raster_of
from ..numerics.arrays import Values, is_concrete, namespace
from ..numerics.elementary import divide, fill_gaps, norm
from ..result.layout import Layout, layout_of
from ..stages.first_step import as_grid, lack_of_overlap, obstacle_in
from ..stages.inversion import has_all_lags, require_all_lags, require_full_scan

# Entries of the band of an open or strided raster: up to the first it gives the default solver its start.
_CHEAP_BAND = 2**21
_LARGEST_BAND = 2**27
# A larger object than this, with so many more pixels than were measured, would fill the memory to no purpose.
_SMALL_OBJECT = 2**20
_MOST_SPARSE = 10


class Problem(eqx.Module):
    """Frames, probe and scan whose shapes agree."""

    frames: Float[Values, "frames *detector"]
    probe: Complex[Array, "modes *window"]
    scan: Scan
    has_probe: bool = eqx.field(static=True, default=True)
    """If not, `probe` is only a placeholder."""
    has_gaps: bool = eqx.field(static=True, default=False)
    """Whether some values are NaN, which marks them as not measured."""
    stack: Stack | None = eqx.field(static=True, default=None)
    """All frames, if `frames` is only a sample of them."""
    is_grid: bool = eqx.field(static=True, default=False)
    """Whether the frames came as in the paper's setting, with no scan."""

    @property
    def detector(self) -> tuple[int, ...]:
        return self.frames.shape[1:]

    @property
    def window_shape(self) -> tuple[int, ...]:
        return self.probe.shape[1:]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.object_shape(self.window_shape)

    @property
    def sample(self) -> "Problem":
        """The problem without its stack, as a compiled program takes it."""
        return dataclasses.replace(self, stack=None)

    @property
    def instrument(self) -> Instrument:
        instrument = instrument_of(self.scan)
        assert isinstance(instrument, Instrument), "a tiled instrument's tiles are posed one by one"
        return instrument

    @property
    def layout(self) -> Layout:
        """What a result keeps of the scan."""
        return layout_of(self.scan, self.detector, self.is_grid)

    @property
    def given_probe(self) -> Complex[Array, "modes *window"] | None:
        return self.probe if self.has_probe else None

    @property
    def steps(self) -> tuple[int, ...]:
        """Of a raster of whole pixels."""
        return raster_of(self.scan)[0].steps  # type: ignore[index]

    def _obstacle(self, bad_pixels: bool = True) -> str | None:
        """What keeps the frames from being lifted, apart from the number of frequencies."""
        obstacles = {
            "'window' is missing": not self.has_probe,
            "'window' must have one mode": len(self.probe) > 1,
            "'intensities' holds NaN, and every value is needed": bad_pixels
            and self.has_gaps
            and self.scan.mask is None,
        }
        return next((text for text, holds in obstacles.items() if holds), obstacle_in(self.scan, bad_pixels))

    @property
    def can_be_lifted(self) -> bool:
        """Whether this is the paper's setting, to which the block SVD applies."""
        return self._is_full() and self._obstacle() is None and has_all_lags(self.detector, self.window_shape)

    @property
    def has_lifted_start(self) -> bool:
        """Whether, bad pixels aside, this is a full scan, or a raster with all lags whose band is cheap to hold."""
        if self._obstacle(bad_pixels=False) is not None or lack_of_overlap(self.scan, self.window_shape):
            return False
        if has_all_lags(self.detector, self.window_shape):
            return self._is_full() or self._band_size() <= _CHEAP_BAND
        return self._is_full()

    def _is_full(self) -> bool:
        return self.scan.periodic and len(self.frames) == math.prod(self.shape)

    def _band_size(self) -> int:
        return math.prod(self.shape) * math.prod(2 * n - 1 for n in self.window_shape) // 2

    def require_liftable(self, solver: str) -> None:
        """Refuse a problem that the paper's algorithms cannot take, and say why."""
        obstacle = self._obstacle()
        if obstacle is None:
            require_all_lags(self.detector, self.window_shape, solver)
            obstacle = lack_of_overlap(self.scan, self.window_shape)
            if not obstacle and not self.can_be_lifted and self._band_size() > _LARGEST_BAND:
                obstacle = (
                    f"its band would hold {self._band_size():.2g} entries, above the limit of {_LARGEST_BAND:.2g}"
                )
        if obstacle:
            raise InputError(f"{solver} cannot take this scan: {obstacle}. Use the default solver")

    def require_probe(self, user: str) -> None:
        """Refuse a problem without a probe."""
        if not self.has_probe:
            raise InputError(f"'window' is missing, and {user} needs one")

    def looks_counted(self) -> bool:
        """Whether the data are at hand, and are whole multiples of one quantum, as photon counts are."""
        if not is_concrete(self.frames):
            return False
        sample = np.asarray(self.frames).ravel()[:100_000]
        values = np.unique(sample).astype(float)
        if values[0] < 0 or len(values) < 4:
            return False
        multiples = values[:200] / np.diff(values[:200]).min()
        whole = (values % 1 == 0).all() or (
            multiples[-1] < 1e4 and np.allclose(multiples, multiples.round(), atol=0.02)
        )
        return bool(whole and values[0] < 2**22)

    def units(self) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The data's mean size, and the probe's norm. Dividing by the peaks first keeps the sums from overflowing."""
        xp = namespace(self.frames, self.probe)
        frames = abs(masked(self.frames, self.scan))
        frames = xp.where(frames == frames, frames, 0)
        peak = frames.max()
        probe_peak = abs(self.probe).max()
        return peak * xp.mean(frames * divide(1, peak)), probe_peak * norm(self.probe * (1 / probe_peak))

    def normalised(self) -> tuple["Problem", Float[Array, ""], Float[Array, ""]]:
        """The problem with data of mean size 1 and a probe of unit norm, and the two factors taken out."""
        unit, brightness = self.units()
        frames = masked(self.frames, self.scan) * divide(1, unit)
        return dataclasses.replace(self, frames=frames, probe=self.probe * (1 / brightness)), unit, brightness

    def filled(self) -> "Problem":
        """The problem with each bad value replaced by the mean of the good ones beside it: good enough for a start."""
        if self.scan.mask is None and not self.has_gaps:
            return self
        frames = fill_gaps(masked(self.frames, self.scan), len(self.detector))
        return Problem(frames, self.probe, eqx.tree_at(lambda s: s.mask, self.scan, None, is_leaf=lambda v: v is None))

    def interpolated(self) -> "Problem":
        """The problem with 2δ − 1 frequencies or more, and zero for the lags that it lacks: good enough for a start."""
        if has_all_lags(self.detector, self.window_shape):
            return self
        frames = zero_first(self.frames, self.scan)
        for axis, (size, side) in enumerate(zip(self.detector, self.window_shape, strict=True), 1):
            if size < 2 * side - 1:
                frames = jnp.fft.irfft(jnp.fft.rfft(frames, axis=axis), 2 * side - 1, axis)
        return Problem(as_stored(frames, self.scan), self.probe, self.scan)

    def grid(self) -> Float[Array, "*shape_and_detector"]:
        """The frames of a raster, arranged as the scan's axes and then the detector's, zero frequency first."""
        return as_grid(self.frames, self.scan)


def instrument_of(scan: Scan) -> Instrument | TiledInstrument:
    """What the reader has learnt of it, or else a beamline."""
    return known_instrument(scan) or Beamline()


def pose(y: ArrayLike | Stack, window: ArrayLike | None, scan: Scan | None) -> Problem:
    """Check the arguments of `reconstruct` against each other. Of frames that are unread, only a sample is read."""
    if scan is not None and not isinstance(scan, Scan):
        raise InputError(f"'scan' must be a Scan, not {type(scan).__name__}: wrap the positions in Scan(positions)")
    is_open = scan is not None and not scan.periodic
    stack = y if isinstance(y, Stack) and is_open else None
    frames = as_intensities(y if stack is None else stack[sample_of(stack.shape)])
    if stack is not None:
        stack = stack.astype(np.dtype(frames.dtype))
    if window is None and not is_open:
        raise InputError("'window' is missing, and can be estimated from an open scan only")
    given = as_array(np.ones(frames.shape[1:] or 1) if window is None else window)
    probe = as_window(given, frames)

    is_grid = scan is None
    if scan is None:
        require_full_scan(frames.shape, probe.shape)
        scan = full_scan(frames.shape[: probe.ndim])
        frames = frames.reshape(len(scan.positions), *frames.shape[probe.ndim :])
    _require_agreement((len(stack or frames), *frames.shape[1:]), probe.shape, scan)
    if probe.ndim == len(scan.origin):
        probe = as_window(given[None], frames)
    problem = Problem(frames, probe, scan, window is not None, stack=stack, is_grid=is_grid)
    require_fit(problem.window_shape, problem.shape)
    require_detector(problem.detector, problem.window_shape, isinstance(scan.propagator, NearField))
    if math.prod(problem.shape) > max(_SMALL_OBJECT, _MOST_SPARSE * (stack or frames).size):
        raise InputError(
            f"'positions' are so far apart that the frames cover under {1 / _MOST_SPARSE:.0%} of an object of shape "
            f"{problem.shape}: are they in the right unit?"
        )
    return _with_values_checked(problem) if is_concrete(frames, scan) else problem


def _require_agreement(frames: tuple[int, ...], probe: tuple[int, ...], scan: Scan) -> None:
    count, axes = scan.positions.shape
    if len(frames) != axes + 1:
        raise InputError(f"'intensities' has shape {frames}, but 'positions' has {axes} axes, so it needs {axes + 1}")
    if frames[0] != count:
        raise InputError(f"'intensities' has {frames[0]} frames, but 'positions' has {count}")
    if len(probe) not in (axes, axes + 1):
        raise InputError(f"'window' has shape {probe}, but 'positions' has {axes} axes")
    if scan.mask is not None and scan.mask.shape != frames[1:]:
        raise InputError(f"'mask' has shape {scan.mask.shape}, but the frames of 'intensities' have {frames[1:]}")


def _with_values_checked(problem: Problem) -> Problem:
    """Each pixel's extremes show every fault, without a copy of the frames."""
    values = np.asarray(problem.frames)
    is_good = np.ones(problem.detector, bool) if problem.scan.mask is None else ~problem.scan.mask
    extremes = np.stack([np.fmin.reduce(values)[is_good], np.fmax.reduce(values)[is_good]])
    require_signal("intensities", extremes[~np.isnan(extremes)])
    if not problem.scan.periodic and len(values) > 1 and np.nanmin(extremes) == np.nanmax(extremes):
        raise InputError(f"'intensities' is {np.nanmax(extremes):g} everywhere: the frames hold no pattern")
    return dataclasses.replace(problem, has_gaps=bool(np.isnan(values.max(axis=0)[is_good]).any()))
