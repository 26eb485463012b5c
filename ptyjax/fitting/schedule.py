"""The stages of a fit on the frames, in order."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.propagation import FarField
from ..numerics.elementary import divide, is_concrete
from .choices import Plan, choose, seed_background, stage_settings
from .coverage import probe_width, spread_frames
from .descent import Limits, descend
from .estimate import Geometry, Unknowns
from .frames import Frames
from .gauge import anchor, level, recentre
from .likelihood import Likelihood
from .probes import with_modes
from .statistics import Statistics, statistics
from .survey import Survey
from .variables import Freedom

# Above this contrast the phase may wrap under the probe, and the fit begins with the short lags.
_STRONG = 0.3
# Each of those stages: the lag window's width in pixels (0 for all lags), the object's cutoff, and the passes.
_SHORT_LAGS = ((1, 0.04, 10), (2, 0.08, 20), (4, 0.16, 20), (0, 0.3, 15))
# A stage ends when a pass gains less than this share of the misfit.
_ROUGH, _FINE = 1e-2, 2e-4
# In double precision a fit with a fixed probe goes on until its implicit derivative is accurate.
_EXACT = 1e-13
_MOST_PASSES, _BRIEF = 400, 15


@dataclasses.dataclass
class Fit:
    """A fit in progress. Its choices are array values, so under `jax.jit` the same code makes them."""

    frames: Frames
    survey: Survey
    unknowns: Unknowns
    geometry: Geometry
    plan: Plan
    on_pass: Callable[[str, float, Callable[[], Unknowns]], None]
    background: Bool[Array, ""] | bool = False
    frame_scale: Bool[Array, ""] | bool = False
    poisson: Bool[Array, ""] | bool = False
    strong: Bool[Array, ""] | bool = False
    likelihood: Likelihood | None = None
    stages_left: int = len(_SHORT_LAGS)

    def run(self) -> Statistics:
        """Fit until nothing more is gained, and say how well it went."""
        plan, first_probe = self.plan, self.unknowns.probe
        self.strong = _as_array(self.survey.contrast, np.dtype(np.float32)) > (_STRONG if self.stages_left else np.inf)
        self._approach()
        if len(self.unknowns.probe) < plan.modes:
            self.unknowns = self.unknowns._replace(probe=with_modes(self.unknowns.probe, plan.modes))
        if plan.brief:
            self._stage("all frames", _BRIEF, 0)
            return statistics(self.unknowns, self.geometry, self.frames, self.survey.saturation)
        self._stage("all frames", _MOST_PASSES, _ROUGH, positions=plan.positions)
        found = statistics(self.unknowns, self.geometry, self.frames, self.survey.saturation)
        # A probe that must be refined belongs to a real instrument, which no model fits down to the noise.
        offset, noise_share = self._choose(found), divide(1, found.noise_ratio**2) if plan.free_probe else 1.0
        if plan.free_probe and isinstance(self.geometry.propagator, FarField):
            self.unknowns = recentre(self.unknowns, first_probe)
        if plan.free_probe:
            self.unknowns = level(self.unknowns, self.geometry, plan.raster_period)
        if plan.positions:
            self._stage("positions", _MOST_PASSES, _FINE, offset=offset, positions=True)
        # Positions are held to the end, since moving a patch to a new floor changes the model slightly.
        self._stage(
            "refining",
            _MOST_PASSES,
            _FINE if self.survey.mean.dtype == np.float32 or plan.free_probe else _EXACT,
            noise_share=noise_share,
            offset=offset,
        )
        if plan.free_probe and self.unknowns.shifts is None:  # With fractions, a ramp is not quite a symmetry.
            self.unknowns = level(self.unknowns, self.geometry, plan.raster_period)
        return statistics(self.unknowns, self.geometry, self.frames, self.survey.saturation)

    def choices(self) -> tuple[str, ...]:
        """What the fit did, in words."""
        assert self.likelihood is not None
        modes, squares = len(self.unknowns.probe), self.likelihood.offset >= self.survey.level
        said = {
            "probe refined" if self.plan.free_probe else "probe fixed": True,
            f"{modes} modes": modes > 1,
            "short lags first": self.strong,
            "positions refined": self.plan.positions,
            "background fitted": self.background,
            "frame intensities fitted": self.frame_scale,
            "saturated pixels taken as lower bounds": np.isfinite(self.survey.saturation),
            f"{('Gaussian' if squares else 'Poisson') if self.poisson else 'amplitude'} likelihood": True,
        }
        return tuple(text for text, holds in said.items() if holds)

    def _approach(self) -> None:
        """Get into the right basin, on no more frames than give a good overlap."""
        everything = self.frames, self.geometry
        if is_concrete(self.unknowns, *everything):
            self.frames, self.geometry = spread_frames(*everything, float(probe_width(self.unknowns.probe)))
        for reach, cutoff, passes in _SHORT_LAGS[len(_SHORT_LAGS) - self.stages_left :]:
            self._stage("short lags", passes * self.strong, _ROUGH / 3, reach=reach, cutoff=cutoff)
            self.stages_left -= 1
        # A probe that is refined can imitate a background, which hides the evidence. So there it is always fitted.
        self._free_background(self.plan.free_probe if self.plan.background is None else self.plan.background)
        self.frame_scale = self.frame_scale | bool(self.plan.frame_scale)
        if self.frames is not everything[0]:
            self._stage("some frames", 100, _ROUGH / 10)
        self.frames, self.geometry = everything

    def _choose(self, found: Statistics) -> Float[Array, ""]:
        """Free the effects that the residual asks for, and pick the likelihood. Returns its offset."""
        background, self.frame_scale, self.poisson, offset = choose(self.plan, self.survey, found, self.frame_scale)
        self._free_background(background)
        return offset

    def _free_background(self, wanted: Bool[Array, ""] | bool) -> None:
        flags = (_as_array(flag, np.dtype(bool)) for flag in (self.background, wanted))
        counts, self.background = seed_background(self.unknowns.background, self.survey, *flags)
        self.unknowns = self.unknowns._replace(background=counts)

    def _stage(
        self,
        name: str,
        passes: Any,
        tolerance: float,
        *,
        noise_share: Any = 1.0,
        reach: float = 0,
        cutoff: float | None = None,
        offset: Float[Array, ""] | None = None,
        positions: bool = False,
    ) -> None:
        """One run of L-BFGS. With a cutoff, the object changes by a smooth factor only."""
        if is_concrete(passes) and not passes:
            return
        dtype, far = self.survey.mean.dtype, isinstance(self.geometry.propagator, FarField)
        effects = (positions, self.frame_scale, self.background)
        free: Any = (cutoff is None, cutoff or 1, far, *effects)
        settings = (self.poisson, reach, -1 if offset is None else offset, Freedom(*free))
        self.likelihood, freedom = stage_settings(self.survey, *jax.tree.map(lambda v: _as_array(v, dtype), settings))
        self.unknowns = descend(
            self.unknowns,
            self.geometry,
            self.frames,
            self.likelihood,
            freedom,
            Limits(passes, tolerance, noise_share),
            lambda value, best: self.on_pass(name, value, best),
        )
        if positions:
            self.unknowns, self.geometry = anchor(self.unknowns, self.geometry)


def _as_array(value: Any, dtype: np.dtype) -> Any:
    """NumPy converts what has a value, since each new conversion in JAX is one more program to compile."""
    return np.asarray(value, dtype) if is_concrete(value) else jnp.asarray(value, dtype)
