"""A checked reconstruction problem, and the base class of the solvers that take one."""

import abc
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..errors import InputError
from ..model.checks import as_intensities, as_window, require_detector, require_fit, require_signal
from ..model.forward import from_stored
from ..model.scan import Scan, full_scan
from ..numerics.elementary import divide, is_concrete, norm
from ..stages.inversion import has_all_lags, require_all_lags, require_full_scan
from .result import Progress, Result

Listener = Callable[[Progress], None]


class Problem(eqx.Module):
    """Frames, probe and scan whose shapes agree."""

    frames: Float[Array, "frames *detector"]
    probe: Complex[Array, "modes *window"]
    scan: Scan

    @property
    def detector(self) -> tuple[int, ...]:
        return self.frames.shape[1:]

    @property
    def window_shape(self) -> tuple[int, ...]:
        return self.probe.shape[1:]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.object_shape(self.window_shape)

    def obstacle(self) -> str | None:
        """What keeps this from being the paper's setting, apart from the number of frequencies."""
        raster = self.scan._raster
        if not self.scan.periodic or raster is None or raster.counts != self.shape:
            return "'positions' must list every cyclic shift once, and 'periodic' must be true"
        if self.scan.mask is not None:
            return "'mask' hides detector pixels, and every frequency is needed"
        return "'probe' must have one mode" if len(self.probe) > 1 else None

    @property
    def can_be_lifted(self) -> bool:
        """Whether the block SVD applies."""
        return self.obstacle() is None and has_all_lags(self.detector, self.window_shape)

    def require_liftable(self, solver: str) -> None:
        """Refuse a problem to which the block SVD does not apply, and say why."""
        require_all_lags(self.detector, self.window_shape, solver)
        if obstacle := self.obstacle():
            raise InputError(f"{solver} cannot take this scan: {obstacle}. Use the default solver")

    def normalised(self) -> tuple["Problem", Float[Array, ""], Float[Array, ""]]:
        """The problem with data of mean size 1 and a probe of unit norm, and the two factors taken out."""
        frames = self.frames if self.scan.mask is None else jnp.where(self.scan.mask, 0, self.frames)
        # Dividing by the peaks first keeps the sums from overflowing.
        peak, probe_peak = jax.lax.stop_gradient((jnp.abs(frames).max(), jnp.abs(self.probe).max()))
        unit = peak * jnp.mean(jnp.abs(frames) * divide(1, peak))
        brightness = probe_peak * norm(self.probe * (1 / probe_peak))
        return Problem(frames * divide(1, unit), self.probe * (1 / brightness), self.scan), unit, brightness

    def grid(self) -> Float[Array, "*shape_and_detector"]:
        """The frames of a raster, arranged as the scan's axes and then the detector's, zero frequency first."""
        assert self.scan._raster is not None
        ordered = from_stored(self.frames, self.scan)[self.scan._raster_order]
        return ordered.reshape(self.scan._raster.counts + self.detector)


class Solver(eqx.Module):
    """The base of the solvers. Pass one to `reconstruct`."""

    @abc.abstractmethod
    def _solve(self, problem: Problem, listener: Listener | None) -> Result: ...


def pose(y: Any, window: Any, scan: Scan | None) -> Problem:
    """Check the arguments of `reconstruct` against each other."""
    if scan is not None and not isinstance(scan, Scan):
        raise InputError(f"'scan' must be a Scan, not {type(scan).__name__}: wrap the positions in Scan(positions)")
    y = as_intensities(y)
    if window is None:
        raise InputError("'window' is missing")
    probe = as_window(window, y)
    if scan is None:
        require_full_scan(y.shape, probe.shape)
        shape = y.shape[: probe.ndim]
        y, scan = y.reshape(math.prod(shape), *y.shape[probe.ndim :]), full_scan(shape)
    count, axes = scan.positions.shape
    if y.ndim != axes + 1:
        raise InputError(f"'intensities' has shape {y.shape}, but 'positions' has {axes} axes, so it needs {axes + 1}")
    if len(y) != count:
        raise InputError(f"'intensities' has {len(y)} frames, but 'positions' has {count}")
    if probe.ndim not in (axes, axes + 1):
        raise InputError(f"'window' has shape {probe.shape}, but 'positions' has {axes} axes")
    if scan.mask is not None and scan.mask.shape != y.shape[1:]:
        raise InputError(f"'mask' has shape {scan.mask.shape}, but the frames of 'intensities' have {y.shape[1:]}")
    problem = Problem(y, probe if probe.ndim > axes else probe[None], scan)
    require_fit(problem.window_shape, problem.shape)
    require_detector(problem.detector, problem.window_shape)
    if is_concrete(y, scan):
        require_signal("intensities", y if scan.mask is None else np.asarray(y)[:, ~scan.mask])
    return problem
