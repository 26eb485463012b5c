"""The fit on the frames, step by step."""

import dataclasses
from typing import Any

import numpy as np

from ..model.effect import Effect, Setting, Waves
from ..model.propagation import FarField
from ..numerics.control import jit_hastily, pick, scalar, when
from . import all_frames, small_batches, trials
from .all_frames import Limits
from .estimate import misfit_and_gradient
from .gauge import level, recentre, settled
from .noise_model import counted_likelihood, matched_likelihood
from .short_lags import follow_short_lags, thinned
from .state import CLOSE, FLAT, NO_PROBE, ROUGH, Fit, Job, Origin
from .statistics import Statistics, statistics

# A descent on all frames ends when a pass gains less than this share of the misfit.
_COARSE, _FINE = 1e-2, 2e-4
# In double precision a fit with a fixed probe goes on until its implicit derivative is accurate.
_EXACT = 1e-13
_MOST_PASSES, _BRIEF = 400, 15
# First probes are compared after this many steps a pass, or more.
_FEWEST_PARTS = 16


def run(job: Job, starts: list[Fit], origin: Origin) -> tuple[Fit, Statistics]:
    """Fit until nothing more is gained, and say how well it went."""
    first = best_start(job, starts)
    fit = follow_short_lags(job, first, origin)
    fit = approach(job, fit, origin)
    if job.plan.brief:
        return fit, measure(job, fit)
    fit, found = read_noise(job, fit)
    fit = fix_gauge(job, fit, first)
    fit, found = refine(job, fit, found)
    return add_effects(job, fit, found)


def best_start(job: Job, starts: list[Fit]) -> Fit:
    """Of several first probes, the one that fits best after a few passes."""
    if len(starts) == 1:
        return starts[0]
    some, thin = thinned(job.aside(starts[0], NO_PROBE), starts[0], _FEWEST_PARTS)
    misfits = []
    for start in starts:
        fit = _free(job, start._replace(geometry=thin.geometry), [wanted is True for wanted in job.plan.wanted])
        fit = trials.briefly(some, fit, "first probe", from_flat=True)
        misfits.append(float(misfit_and_gradient(fit.estimate, fit.geometry, fit.likelihood, some.frames)[0]))
    if trials.DEBUG: print(np.round(np.array(misfits) / min(misfits), 2))
    return starts[int(np.argmin(np.nan_to_num(misfits, nan=np.inf)))]


def approach(job: Job, fit: Fit, origin: Origin) -> Fit:
    """Get near the minimum, with the effects that are asked for."""
    asked = [wanted is True for wanted in job.plan.wanted]
    changes = not origin.is_rough and any(wanted and not free for wanted, free in zip(asked, fit.free, strict=True))
    fit = _free(job, fit, asked)
    if job.setting.scan._calibration is not None and job.plan.likelihood in (None, "poisson"):
        likelihood, weight = counted_likelihood(job.survey)
        fit = fit._replace(likelihood=likelihood, prior_weight=weight)
    if small_batches.are_worthwhile(job) and (origin.is_rough or changes):
        return small_batches.descend(job, fit, "small batches", ROUGH, warm_up=origin == FLAT)
    limits = Limits(_BRIEF, 0) if job.plan.brief else Limits(_MOST_PASSES, _COARSE)
    return settled(job, all_frames.descend(job, fit, "all frames", limits, CLOSE))


def read_noise(job: Job, fit: Fit) -> tuple[Fit, Statistics]:
    """Measure the noise, compare frames from now on as it demands, and free the effects that the residual calls for."""
    found = measure(job, fit)
    likelihood, weight = matched_likelihood(job.plan.likelihood, job.plan.free_probe, job.survey, found)
    geometry = dataclasses.replace(fit.geometry, used=found.used)
    fit = fit._replace(geometry=geometry, likelihood=likelihood, prior_weight=scalar(weight))
    return _free(job, fit, _called_for(fit.estimate.effects, found)), found


def fix_gauge(job: Job, fit: Fit, first: Fit) -> Fit:
    """Put what a blind fit leaves open in a standard way."""
    if not job.plan.free_probe or _is_held(fit):
        return fit
    estimate = fit.estimate
    if isinstance(fit.geometry.propagator, FarField) and estimate.probe.shape[1:] == first.estimate.probe.shape[1:]:
        estimate = recentre(estimate, first.estimate.probe)
    return fit._replace(estimate=level(estimate, fit.geometry, job.plan.raster_period))


def add_effects(job: Job, fit: Fit, found: Statistics) -> tuple[Fit, Statistics]:
    """If the fit is above the noise, find what the model lacks, and finish with that."""
    if not trials.are_due(job, found):
        return fit, found
    if (better := trials.try_effects(job, fit, found)) is not None:
        fit, found = read_noise(job, better)
    return refine(job, fit, found, patiently=True)


def refine(job: Job, fit: Fit, found: Statistics, patiently: bool = False) -> tuple[Fit, Statistics]:
    """Finish on all frames. The coarse detail goes on changing when the misfit hardly does, so it needs patience."""
    if not job.plan.free_probe or patiently:
        exact = job.survey.mean.dtype == np.float64 and not job.plan.free_probe
        limits = Limits(_MOST_PASSES, _EXACT if exact else _FINE)
    else:  # A probe that must be refined belongs to a real instrument, which no model fits down to the noise.
        limits = Limits(_MOST_PASSES, _FINE, 1 / (scalar(found.noise_ratio) ** 2 + 1e-12))
    fit = settled(job, all_frames.descend(job, fit, "refining", limits, CLOSE))
    if job.plan.free_probe and fit.geometry.shifts is None and not _is_held(fit):  # With fractions, a ramp is not quite a symmetry.
        fit = fit._replace(estimate=level(fit.estimate, fit.geometry, job.plan.raster_period))
    return fit, measure(job, fit)


def measure(job: Job, fit: Fit) -> Statistics:
    """One pass that changes nothing."""
    return statistics(fit.estimate, fit.geometry, fit.likelihood, job.frames)


def _is_held(fit: Fit) -> bool:
    return any(effect._holds_probe() for effect in fit.estimate.effects)


@jit_hastily
def _called_for(effects: tuple[Effect, ...], found: Statistics) -> list[Any]:
    return [effect._is_called_for(found) for effect in effects]


@jit_hastily
def _freed(effect: Effect, waves: Waves, setting: Setting) -> tuple[Effect, Waves]:
    return effect._freed(waves, setting)


def _free(job: Job, fit: Fit, wanted: list[Any]) -> Fit:
    """Begin to fit those of the wanted effects that still wait."""
    waves, effects, free = fit.estimate.waves, list(fit.estimate.effects), list(fit.free)
    for n, effect in enumerate(effects):
        begins = scalar(wanted[n]) & (free[n] == 0)
        effects[n], waves = when(begins, lambda pair: _freed(*pair, job.setting), (effect, waves))
        free[n] = pick(begins, free[n] + 1, free[n])
    return fit._replace(estimate=fit.estimate._replace(**waves._asdict(), effects=tuple(effects)), free=tuple(free))
