"""The fit on the frames, step by step."""

import dataclasses
from typing import Any

import numpy as np

from ..effects.raster import Raster
from ..effects.slices import Slices
from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import FarField
from ..numerics.control import is_eager, jit_hastily, pick, scalar, when
from . import all_frames, outliers, small_batches, trials
from .all_frames import Limits
from .estimate import misfit_and_gradient
from .flatten import flattened
from .gauge import adapted, half_turned, level, recentre, settled
from .lattice import without_lattice
from .noise_model import counted_likelihood, matched_likelihood
from .short_lags import follow_short_lags, is_strong, thinned
from .state import CLOSE, FLAT, NO_PROBE, ROUGH, Fit, Job, Origin
from .statistics import Statistics, statistics
from .whole_pixels import on_whole_pixels

# A descent on all frames ends when a pass gains less than this share of the misfit.
_COARSE, _FINE, _PATIENT = 1e-2, 2e-4, 7e-5
# A strong object's edges creep into place where the light is dim, while the misfit hardly falls.
_CREEPING = 2e-5
# In double precision a fit with a fixed probe goes on until its implicit derivative is accurate.
_EXACT = 1e-13
_MOST_PASSES, _BRIEF = 400, 15
# A few slices stand for many layers of atoms only roughly, and further passes would fit that error. Above so many
# times the noise, all would.
_THICK_PASSES, _ROUGH_MODEL = 6, 1.5
_MENDING_ROUNDS = 3
# Only within this many times the noise is a fit tried without its spare effects.
_NEAR_NOISE = 1.25
# From this many times the noise up, the pixels at the detector's rim have this weight in the last passes.
_REAL, _RIM_WEIGHT = 1.08, 0.1
# Another geometry must leave no more than this share of the residual.
_CLEARLY = 0.95
# First probes are compared after this many steps a pass, or more.
_FEWEST_PARTS = 16


def run(job: Job, starts: list[Fit], origin: Origin) -> tuple[Fit, Statistics]:
    """Fit until nothing more is gained, and say how well it went."""
    first = best_start(job, [count_photons(job, start) for start in starts])
    fit = follow_short_lags(job, first, origin)
    fit = settle_half_turn(job, fit, origin)
    fit = approach(job, fit, origin)
    if job.plan.brief:
        return fit, measure(job, fit)
    fit, found = read_noise(job, fit)
    fit, found = mend_frames(job, fit, found)
    fit = fix_gauge(job, fit, first)
    fit, found = refine(job, fit, found)
    fit, found = try_whole_pixels(job, fit, found)
    fit, found = add_effects(job, fit, found)
    return drop_spare(job, fit, found)


def count_photons(job: Job, fit: Fit) -> Fit:
    """Until the noise is known, the least count is taken for one photon. Single electrons matter from the start."""
    fit = fit._replace(prior_weight=scalar(job.survey.photon) / 2)
    counted = job.setting.scan._calibration is not None and job.plan.likelihood in (None, "poisson")
    return fit._replace(likelihood=counted_likelihood(job.survey)) if counted else fit


def best_start(job: Job, starts: list[Fit], thick: bool = False) -> Fit:
    """Of several starts, the one that fits best after a few passes. One slice will do to tell first probes apart."""
    if len(starts) == 1:
        return starts[0]
    wanted = [w is True and not e._waits and (thick or e._order != Order.DEPTH) for e, w in _wishes(job, starts[0])]
    misfits = []
    for start in starts:
        some, fit = thinned(job.aside(starts[0], NO_PROBE), start, _FEWEST_PARTS)
        fit = trials.briefly(some, _free(job, fit, wanted), "first probe", from_flat=True)
        misfits.append(float(misfit_and_gradient(fit.estimate, fit.geometry, fit.likelihood, some.frames)[0]))
    return starts[int(np.argmin(np.nan_to_num(misfits, nan=np.inf)))]


def settle_half_turn(job: Job, fit: Fit, origin: Origin) -> Fit:
    """Thickness can mislead calibration about the half turn, but slices fit only one way round."""
    known, kinds = job.setting.scan._calibration, {type(effect) for effect in fit.estimate.effects}
    in_doubt = known is not None and not {"rotation", "defocus"} & set(known._stated) and {Slices, Raster} <= kinds
    if not (in_doubt and origin == FLAT and is_eager(fit)) or is_strong(job, origin):
        return fit
    return best_start(job, [fit, half_turned(job, fit)], thick=True)


def approach(job: Job, fit: Fit, origin: Origin) -> Fit:
    """Get near the minimum, with the effects that are asked for."""
    wishes = _wishes(job, fit)
    if job.plan.free_probe and origin == FLAT and any(wanted and effect._waits for effect, wanted in wishes):
        fit = _approach(job, _free(job, fit, [wanted is True and not e._waits for e, wanted in wishes]), origin)
        origin = ROUGH
    asked = [wanted is True for _, wanted in wishes]
    changes = not origin.is_rough and any(wanted and not free for wanted, free in zip(asked, fit.free, strict=True))
    return _approach(job, _free(job, fit if origin == FLAT else adapted(fit), asked), ROUGH if changes else origin)


def _approach(job: Job, fit: Fit, origin: Origin) -> Fit:
    if small_batches.are_worthwhile(job) and origin.is_rough:
        return small_batches.descend(job, fit, "small batches", ROUGH, warm_up=origin == FLAT)
    limits = Limits(_BRIEF, 0) if job.plan.brief else Limits(_MOST_PASSES, _COARSE)
    return settled(job, all_frames.descend(job, fit, "all frames", limits, CLOSE))


def _wishes(job: Job, fit: Fit) -> list[tuple[Effect, bool | None]]:
    """Effects that came with an earlier result are fitted already."""
    wanted = {type(effect): wish for effect, wish in zip(job.plan.effects, job.plan.wanted, strict=True)}
    return [(effect, wanted.get(type(effect))) for effect in fit.estimate.effects]


def mend_frames(job: Job, fit: Fit, found: Statistics) -> tuple[Fit, Statistics]:
    """Fit without the few frames that the others contradict, and put back those that were only in the wrong place."""
    if not is_eager(fit) or fit.geometry.periodic or not len(outliers.find(found)):
        return fit, found
    # A frame at the dim rim of the scan may merely be late.
    fit = settled(job, all_frames.descend(job, fit, "checking frames", Limits(_BRIEF, 0), CLOSE))
    if not len(strays := outliers.find(found := measure(job, fit))):
        return fit, found
    for _ in range(_MENDING_ROUNDS):
        fit, found = read_noise(job, _approach(job, outliers.without(fit, strays), ROUGH))
        if not len(more := outliers.find(found)):
            break
        strays = np.union1d(strays, more)
    return read_noise(job, outliers.put_back(job, outliers.without(fit, strays), strays, found))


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


def try_whole_pixels(job: Job, fit: Fit, found: Statistics) -> tuple[Fit, Statistics]:
    """If a calibrated raster is nearly on whole pixels, see whether it fits clearly better exactly there."""
    if not is_eager(fit) or (flat := on_whole_pixels(job, fit)) is None:
        return fit, found
    aside = job.aside(fit, CLOSE)
    other = _approach(aside, follow_short_lags(aside, count_photons(job, flat), FLAT), FLAT)
    other, seen = refine(aside, *read_noise(aside, other))
    return (other, seen) if float(seen.residual) < _CLEARLY * float(found.residual) else (fit, found)


def add_effects(job: Job, fit: Fit, found: Statistics) -> tuple[Fit, Statistics]:
    """If the fit is above the noise, find what the model lacks, and finish with that."""
    if not trials.are_due(job, fit, found):
        return fit, found
    if (better := trials.try_effects(job, fit, found)) is not None:
        fit, found = read_noise(job, better)
    elif job.findings.is_thick or _is_held(fit):
        return fit, found
    return refine(job, doubt_rim(job, fit, found), found, patiently=True)


def doubt_rim(job: Job, fit: Fit, found: Statistics) -> Fit:
    """Light that leaves a real detector is lost, but the model's comes back in at the other side."""
    real = float(found.noise_ratio) > _REAL and job.setting.scan._calibration is None
    if not (real and isinstance(fit.geometry.propagator, FarField)):
        return fit
    return fit._replace(likelihood=fit.likelihood._replace(rim=scalar(_RIM_WEIGHT, np.float32)))


def drop_spare(job: Job, fit: Fit, found: Statistics) -> tuple[Fit, Statistics]:
    """An effect that is not needed does harm: a background takes over the dark field, and with it the fine detail."""
    if not (job.plan.spare and is_eager(fit) and float(found.noise_ratio) < _NEAR_NOISE):
        return fit, found
    bare = trials.without_spare(job.aside(fit, CLOSE), fit)
    return (fit, found) if bare is None else refine(job, bare, found, patiently=True)


def refine(job: Job, fit: Fit, found: Statistics, patiently: bool = False) -> tuple[Fit, Statistics]:
    """Finish on all frames. The coarse detail goes on changing when the misfit hardly does, so it needs patience."""
    if not job.plan.free_probe or patiently:
        exact = job.survey.mean.dtype == np.float64 and not job.plan.free_probe
        usual = _PATIENT if patiently else pick(is_strong(job), _CREEPING, _FINE)
        limits = Limits(_MOST_PASSES, _EXACT if exact else usual)
    else:  # A probe that must be refined belongs to a real instrument, which no model fits down to the noise.
        limits = Limits(_MOST_PASSES, _FINE, 1 / (scalar(found.noise_ratio) ** 2 + 1e-12))
    if job.setting.scan._calibration is not None and len(fit.estimate.object) > 1:
        limits = limits._replace(passes=_THICK_PASSES * (scalar(found.noise_ratio) < _ROUGH_MODEL))
    fit = settled(job, all_frames.descend(job, adapted(fit), "refining", limits, CLOSE))
    if job.plan.free_probe and job.setting.scan._calibration is not None and is_eager(fit):
        fit = flattened(fit)
    elif job.plan.free_probe and fit.geometry.shifts is not None and is_eager(fit):
        fit = without_lattice(fit)
    elif job.plan.free_probe and fit.geometry.shifts is None and not _is_held(fit):
        # With fractional positions a ramp is not quite a symmetry.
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
