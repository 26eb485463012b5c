"""Which effects a scan needs. Each is fitted briefly, and stays if it predicts pixels that the fit never saw."""

import math

import numpy as np

from ..model.effect import Effect, Setting, Waves
from ..numerics.control import jit_hastily
from . import all_frames, small_batches
from .all_frames import Limits
from .estimate import misfit_and_gradient
from .gauge import settled, with_room
from .state import ROUGH, Fit, Job
from .statistics import Statistics

# The share of the pixels that is held out.
_HELD_OUT = 0.1
# Below this many times the noise, there is nothing left to explain.
_AT_NOISE = 1.03
# An effect must gain this share of what lies above the noise, and this many times what chance gives.
_OF_EXCESS, _OF_CHANCE = 0.05, 3.0
# Passes on all frames, for a scan with too few frames for small batches.
_BRIEF, _LONG = 12, 100


def are_due(job: Job, found: Statistics) -> bool:
    """Whether there is something to try, and something to explain."""
    return bool(job.plan.trials) and float(found.noise_ratio) > _AT_NOISE


def try_effects(job: Job, fit: Fit, found: Statistics) -> Fit:
    """Each trial is compared with a control, which takes the same steps from the same start without the effect."""
    whole, waiting = fit.likelihood, list(job.plan.trials)
    fit = fit._replace(likelihood=whole.leaving_out(_HELD_OUT))
    control = briefly(job, fit, "trying effects")
    to_beat = held_out_misfit(job, control)
    noise = to_beat / float(found.noise_ratio) ** 2
    chance = _OF_CHANCE / math.sqrt(_HELD_OUT * len(fit.geometry.used) * job.survey.mean.size)
    while waiting:
        effect = waiting.pop(0)
        if not _is_new(effect, fit) or not effect._is_worth_trying(fit.estimate.waves, job.setting):
            continue
        trial = briefly(job, with_effect(job, fit, effect), "trying effects")
        misfit = held_out_misfit(job, trial)
        if DEBUG: print(type(effect).__name__, round(misfit / to_beat, 4), round(1 - max(_OF_EXCESS * (1 - noise / to_beat), chance), 4))
        if to_beat - misfit > max(_OF_EXCESS * (to_beat - noise), chance * to_beat):
            waiting[:0] = effect._further(trial.estimate.waves)
            fit = _at_length(job, trial)
            control = briefly(job, fit, "trying effects")
            to_beat = held_out_misfit(job, control)
    return control._replace(likelihood=whole)

import os; DEBUG = os.environ.get("V")

def briefly(job: Job, fit: Fit, name: str) -> Fit:
    """A fixed, small amount of fitting."""
    if small_batches.are_worthwhile(job):
        return small_batches.briefly(job, fit, name, ROUGH)
    return settled(job, all_frames.descend(job, fit, name, Limits(_BRIEF, 0), ROUGH))


def _at_length(job: Job, fit: Fit) -> Fit:
    if small_batches.are_worthwhile(job):
        return small_batches.descend(job, fit, "small batches", ROUGH, warm_up=False)
    return settled(job, all_frames.descend(job, fit, "all frames", Limits(_LONG, 5e-3), ROUGH))


def held_out_misfit(job: Job, fit: Fit) -> float:
    """The misfit of the pixels that the fit leaves out, or infinity if it is not finite."""
    others = fit.likelihood.leaving_out(-fit.likelihood.left_out)
    return float(np.nan_to_num(misfit_and_gradient(fit.estimate, fit.geometry, others, job.frames)[0], nan=np.inf))


def _is_new(effect: Effect, fit: Fit) -> bool:
    return effect._repeats or not any(type(other) is type(effect) for other in fit.estimate.effects)


@jit_hastily
def _begun(effect: Effect, waves: Waves, setting: Setting) -> tuple[Effect, Waves]:
    return effect._sized(setting)._freed(waves, setting)


def with_effect(job: Job, fit: Fit, effect: Effect) -> Fit:
    """The fit with one more effect, which takes the place of any of its own kind."""
    effect, waves = _begun(effect, fit.estimate.waves, job.setting)
    pairs = [pair for pair in zip(fit.estimate.effects, fit.free, strict=True) if type(pair[0]) is not type(effect)]
    pairs.append((effect, np.ones((), fit.geometry.used.dtype)))  # type: ignore[arg-type]
    effects, free = zip(*sorted(pairs, key=lambda pair: pair[0]._order), strict=True)
    fit = fit._replace(estimate=fit.estimate._replace(**waves._asdict(), effects=effects), free=free)
    return with_room(fit, [effect])
