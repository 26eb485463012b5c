"""Which effects a scan needs. Each is fitted briefly, and stays if it predicts pixels that the fit never saw."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from ..model.effect import Effect, Setting, Waves
from ..numerics.control import jit_hastily
from . import all_frames, small_batches
from .all_frames import Limits
from .estimate import misfit_and_gradient
from .gauge import settled, with_room
from .state import CLOSE, ROUGH, Fit, Job
from .statistics import Statistics

# The share of the pixels that is held out.
HELD_OUT = 0.1
# Below this many times the noise, there is nothing left to explain.
_AT_NOISE = 1.03
# An effect must gain this share of what lies above the noise, and this many times what chance gives.
_OF_EXCESS, _OF_CHANCE = 0.1, 3.0
# Passes on all frames, for a scan with too few frames for small batches.
_BRIEF, _LONG = 12, 100
# Up to this many pixels, compiling a program for each trial takes longer than running all effects in every one.
_SHARE_A_PROGRAM = 2**24


def are_due(job: Job, found: Statistics) -> bool:
    """Whether there is something to try, and something to explain."""
    return bool(job.plan.trials) and float(found.noise_ratio) > _AT_NOISE


def try_effects(job: Job, fit: Fit, found: Statistics) -> Fit | None:
    """The fit with the effects that it needs, or None if it has them.

    Each trial is compared with a control, which takes the same steps from the same start without the effect.
    """
    pixels, whole = len(fit.geometry.used) * job.survey.mean.size, fit.likelihood
    waiting = [e for e in job.plan.trials if _is_new(e, fit) and e._is_worth_trying(fit.estimate.waves, job.setting)]
    if not waiting:
        return None
    idle = [effect for effect in waiting if effect._may_idle and pixels <= _SHARE_A_PROGRAM]
    aside, kept = job.aside(fit, CLOSE), False
    fit = with_room(fit._replace(likelihood=whole.leaving_out(HELD_OUT)), [_sized(e, job.setting) for e in idle])

    def tried(*effects: Effect) -> tuple[Fit, float]:
        begun = with_effect(job, fit, *effects) if effects else fit
        done = briefly(aside, _with_idle(job, begun, idle), "trying effects")
        return done, held_out_misfit(job, done)

    def gains(misfit: float) -> bool:
        chance = _OF_CHANCE / math.sqrt(HELD_OUT * pixels) * to_beat
        return to_beat - misfit > max(_OF_EXCESS * (to_beat - noise), chance)

    control, to_beat = tried()
    noise = to_beat / float(found.noise_ratio) ** 2
    while waiting:
        effect = waiting.pop(0)
        scout = effect._scout(fit.estimate.waves)
        if scout is not None and not gains(tried(scout)[1]):
            continue
        trial, misfit = tried(effect)
        if DEBUG: print(type(effect).__name__, round(misfit / to_beat, 4), round(noise / to_beat, 3))
        if gains(misfit):
            fit, kept = _without_idle(at_length(aside, trial), with_effect(job, fit, effect)), True
            waiting[:0] = effect._further(fit.estimate.waves)
            idle = [other for other in idle if not other._repeats or type(other) is not type(effect)]
            aside = job.aside(fit._replace(likelihood=whole), ROUGH)
            control, to_beat = tried()
    return _without_idle(control, fit)._replace(likelihood=whole) if kept else None

import os; DEBUG = os.environ.get("V")

def briefly(job: Job, fit: Fit, name: str, from_flat: bool = False) -> Fit:
    """A fixed, small amount of fitting."""
    if small_batches.are_worthwhile(job):
        return small_batches.briefly(job, fit, name, ROUGH, warm_up=from_flat)
    return settled(job, all_frames.descend(job, fit, name, Limits(_BRIEF, 0), ROUGH))


def at_length(job: Job, fit: Fit, name: str = "trying effects") -> Fit:
    """Fitting for as long as it gains much."""
    if small_batches.are_worthwhile(job):
        return small_batches.descend(job, fit, name, ROUGH, warm_up=False)
    return settled(job, all_frames.descend(job, fit, name, Limits(_LONG, 5e-3), ROUGH))


def held_out_misfit(job: Job, fit: Fit) -> float:
    """The misfit of the pixels that the fit leaves out, or infinity if it is not finite."""
    others = fit.likelihood.leaving_out(-fit.likelihood.left_out)
    return float(np.nan_to_num(misfit_and_gradient(fit.estimate, fit.geometry, others, job.frames)[0], nan=np.inf))


def _is_new(effect: Effect, fit: Fit) -> bool:
    return effect._repeats or not any(type(other) is type(effect) for other in fit.estimate.effects)


@jit_hastily
def _sized(effect: Effect, setting: Setting) -> Effect:
    return effect._sized(setting)


@jit_hastily
def _begun(effect: Effect, waves: Waves, setting: Setting) -> tuple[Effect, Waves]:
    return effect._sized(setting)._freed(waves, setting)


@jit_hastily
def _idling(effect: Effect, waves: Waves, setting: Setting) -> tuple[Effect, Waves]:
    return effect._sized(setting)._idling(waves)


def _including(fit: Fit, effect: Effect, waves: Waves, free: bool) -> Fit:
    pairs = [pair for pair in zip(fit.estimate.effects, fit.free, strict=True) if type(pair[0]) is not type(effect)]
    pairs.append((effect, np.asarray(free, fit.geometry.used.dtype)))  # type: ignore[arg-type]
    effects, flags = zip(*sorted(pairs, key=lambda pair: pair[0]._order), strict=True)
    return fit._replace(estimate=fit.estimate._replace(**waves._asdict(), effects=effects), free=flags)


def with_effect(job: Job, fit: Fit, effect: Effect) -> Fit:
    """The fit with one more effect, which takes the place of any of its own kind."""
    effect, waves = _begun(effect, fit.estimate.waves, job.setting)
    return with_room(_including(fit, effect, waves, True), [effect])


def _with_idle(job: Job, fit: Fit, idle: list[Effect]) -> Fit:
    """With those of these effects that it lacks, in a state in which they do nothing."""
    for effect in idle:
        if _is_new(effect, fit):
            fit = _including(fit, *_idling(effect, fit.estimate.waves, job.setting), effect._repeats)
    return fit


def _without_idle(fit: Fit, like: Fit) -> Fit:
    """With the effects and the modes that another fit has."""
    own = {type(effect): effect for effect in fit.estimate.effects}
    effects = tuple(own[type(e)] if jax.tree.leaves(e) else e for e in like.estimate.effects)
    probe = jnp.asarray(np.asarray(fit.estimate.probe)[: len(like.estimate.probe)])
    return fit._replace(estimate=fit.estimate._replace(probe=probe, effects=effects), free=like.free)
