"""The stages of a fit on the frames, in order."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..model.propagation import FarField
from ..numerics.elementary import divide, is_concrete
from .coverage import probe_width, spread_frames
from .descent import Limits, descend
from .estimate import Geometry, Unknowns
from .frames import Frames
from .gauge import anchor, level, recentre
from .likelihood import Comparison, Likelihood
from .probes import with_modes
from .statistics import Statistics, statistics
from .survey import Survey
from .variables import Freedom

LikelihoodName = Literal["amplitude", "poisson", "gaussian"]

# Above this contrast the phase may wrap under the probe, and the fit begins with the short lags.
_STRONG = 0.3
# Each of those stages: the lag window's width in pixels (0 for all lags), the object's cutoff, and the passes.
_SHORT_LAGS = ((1, 0.04, 10), (2, 0.08, 20), (4, 0.16, 20), (0, 0.3, 15))
# A stage ends when a pass gains less than this share of the misfit.
_ROUGH, _FINE = 1e-2, 2e-4
# In double precision a fit with a fixed probe goes on until its implicit derivative is accurate.
_EXACT = 1e-13
_MOST_PASSES, _BRIEF = 400, 15
# The data's mean is 1. An offset of this size keeps the square root's slope finite, and moves the minimum very little.
_OFFSET = 3e-4
# Once the size of a photon is known, the offset is at most this share of one.
_PHOTON_SHARE = 0.01
# A background starts at this share of the mean frame.
_FIRST_BACKGROUND = 0.05
# The probe's aberrations step this much further than its pixels, over the object's contrast.
_ABERRATION = 1.5
# An effect is fitted when the residual leans towards it this many times more than chance would have it.
_EVIDENCE = 4.0
# Below this many photons in a typical bright pixel, comparing amplitudes is noticeably biased.
_FEW_PHOTONS = 5.0


@dataclasses.dataclass(frozen=True)
class Plan:
    """What is to be fitted. None leaves the choice to the data."""

    free_probe: bool
    modes: int
    positions: bool
    background: bool | None
    frame_scale: bool | None
    likelihood: LikelihoodName | None
    raster_period: tuple[int, ...] | None
    brief: bool = False
    """Stop after a few passes, which is enough to tell a right geometry from a wrong one."""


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
        self.strong = (self.stages_left > 0) & (self.survey.contrast > _STRONG)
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
        plan, seen = self.plan, self.survey
        if plan.background is None:
            self._free_background(found.background_evidence > _EVIDENCE)
        if plan.frame_scale is None:
            self.frame_scale = self.frame_scale | (found.scale_evidence > _EVIDENCE)
        least_squares = 30 * seen.level
        if plan.likelihood is None:
            # Amplitudes stand up best to what a model of a real instrument leaves out, and are nearly as efficient.
            biased = (
                (seen.read_noise > 0) | (seen.level < _FEW_PHOTONS * found.gain) | (found.read_variance > found.gain)
            )
            self.poisson = biased | (not plan.free_probe)
        else:
            self.poisson = plan.likelihood != "amplitude"
        slight = jnp.clip(_PHOTON_SHARE * found.gain, _OFFSET / 100, _OFFSET)
        matched = jnp.where(found.gain > 0, divide(found.read_variance, found.gain), least_squares)
        matched = slight + jnp.clip(matched, 4 * seen.read_noise, least_squares)
        return (
            least_squares
            if plan.likelihood == "gaussian"
            else jnp.where(self.poisson, matched, slight + 4 * seen.read_noise)
        )

    def _offset(self) -> Float[Array, ""]:
        return _OFFSET + 4 * self.survey.read_noise

    def _free_background(self, wanted: Bool[Array, ""] | bool) -> None:
        """It is fitted as a square, so it must start above zero."""
        seed = _FIRST_BACKGROUND * jnp.minimum(self.survey.mean, 1) + 1e-6
        begins = wanted & ~jnp.asarray(self.background)
        self.unknowns = self.unknowns._replace(background=jnp.where(begins, seed, self.unknowns.background))
        self.background = self.background | wanted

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
        dtype = self.survey.mean.dtype
        comparison = Comparison.SHORT_LAGS if reach else Comparison.AMPLITUDE + jnp.asarray(self.poisson, jnp.int32)
        numbers = (self._offset() if offset is None else offset, reach, self.survey.saturation)
        self.likelihood = Likelihood(jnp.asarray(comparison, jnp.int32), *(jnp.asarray(v, dtype) for v in numbers))
        # In the far field an aberration shows only through the object's contrast.
        aberration = (
            isinstance(self.geometry.propagator, FarField) * _ABERRATION / jnp.maximum(self.survey.contrast, 0.15)
        )
        free = (
            cutoff is None,
            cutoff or 1,
            self.plan.free_probe,
            aberration,
            positions,
            self.frame_scale,
            self.background,
        )
        self.unknowns = descend(
            self.unknowns,
            self.geometry,
            self.frames,
            self.likelihood,
            Freedom(*(jnp.asarray(v, dtype) for v in free)),
            Limits(passes, tolerance, noise_share),
            lambda value, best: self.on_pass(name, value, best),
        )
        if positions:
            self.unknowns, self.geometry = anchor(self.unknowns, self.geometry)
