"""Which effects a scan needs. Each is fitted briefly, and stays if it predicts pixels that the fit never saw."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from ..effects.source import Source
from ..model.effect import Effect, Setting, Waves
from ..numerics.control import jit_hastily
from . import all_frames, small_batches
from .all_frames import Limits
from .estimate import misfit_and_gradient
from .gauge import settled, with_room
from .lighting import evidence_a_pixel
from .state import CLOSE, ROUGH, Fit, Job, some_parts
from .statistics import Statistics

# The share of the pixels that is held out.
HELD_OUT = 0.1
# Below this many times the noise, there is nothing left to explain.
_AT_NOISE = 1.03
# But a finite source costs little misfit, and shows mostly as dark field that goes unexplained. So does a prior, but
# only for a share below this over the root of a pixel's evidence.
_LACKING, _LEAST_LACKING = 3.0, 0.06
# A few slices stand for many layers of atoms only roughly, and leave up to this share unexplained.
SLICES_MISS = 0.05
# An effect must gain this share of what lies above the noise, and this many times what chance gives.
_OF_EXCESS, _OF_CHANCE = 0.2, 3.0
# With this share of such a gain, an effect that grows slowly is given more time.
_PROMISING = 0.35
# Trials use this many pixels of a larger scan, but no fewer parts of it than this.
_ENOUGH_PIXELS, _FEWEST_PARTS = 2**21, 16
# A spare effect must gain this share of the misfit, beyond what one value for each detector pixel gains by chance.
_SPARE_GAIN = 0.02
_STAGE = "trying effects"
# Passes on all frames, for a scan with too few frames for small batches.
_BRIEF, _LONG = 12, 100
# Up to this many pixels, compiling a program for each trial takes longer than running all effects in every one.
_SHARE_A_PROGRAM = 2**24


def are_due(job: Job, fit: Fit, found: Statistics) -> bool:
    """Whether there is something to try, and something to explain."""
    if not job.plan.trials or _is_above_noise(job, fit, found):
        return bool(job.plan.trials)
    if job.setting.scan._calibration is None or job.plan.enough:
        return False
    return float(found.lacking) > max(_LACKING / math.sqrt(evidence_a_pixel(fit, found) + 1), _LEAST_LACKING)


def _is_above_noise(job: Job, fit: Fit, found: Statistics) -> bool:
    rough = job.setting.scan._calibration is not None and len(fit.estimate.object) > 1
    return (
        float(found.noise_ratio) > max(_AT_NOISE, job.plan.enough) and float(found.unexplained) >= rough * SLICES_MISS
    )


def try_effects(job: Job, fit: Fit, found: Statistics) -> Fit | None:
    """The fit with the effects that it needs, or None if it has them."""
    waiting = [e for e in job.plan.trials if _is_new(e, fit) and e._is_worth_trying(fit.estimate.waves, job.setting)]
    waiting = [effect for effect in waiting if _is_above_noise(job, fit, found) or isinstance(effect, Source)]
    if not waiting:
        return None
    idle = [effect for effect in waiting if effect._may_idle and _pixels(job) <= _SHARE_A_PROGRAM]
    bench = _Bench(job.aside(fit, CLOSE), with_room(fit, [_sized(e, job.setting) for e in idle]), idle)
    noise, best = bench.control / float(found.noise_ratio) ** 2, None
    while waiting:
        effect = waiting.pop(0)
        merit = bench.merit(effect, noise)
        if effect._only_warns and merit > 1:
            if all(merit > bench.merit(other, noise) for other in waiting):
                job.findings.is_thick = True
                break
            waiting.append(effect)  # Another explains the same better, and goes first.
        elif merit > 1:
            best = bench.fitted_with(effect)
            waiting[:0] = effect._further(best.estimate.waves)
            idle = [other for other in idle if type(other) is not type(effect)]
            bench = _Bench(job.aside(best, ROUGH), best, idle)
    return best


def without_spare(job: Job, fit: Fit) -> Fit | None:
    """The fit with its spare effects idle, or None if they gain more than their freedom alone would."""
    is_spare = [isinstance(effect, job.plan.spare) for effect in fit.estimate.effects]
    pairs = zip(fit.estimate.effects, is_spare, strict=True)
    effects = tuple(_idling(effect, fit.estimate.waves, job.setting)[0] if spare else effect for effect, spare in pairs)
    free = tuple(np.asarray(was) * (not spare) for was, spare in zip(fit.free, is_spare, strict=True))
    bare = fit._replace(estimate=fit.estimate._replace(effects=effects), free=free)  # type: ignore[arg-type]
    most = _misfit(job, fit) * (1 + _SPARE_GAIN + 2 / float(np.sum(fit.geometry.used)))
    for passes, leeway in ((_BRIEF // 2, 1.5), (2 * _BRIEF, 1.0)):
        bare = settled(job, all_frames.descend(job, bare, _STAGE, Limits(passes, 1e-3), CLOSE))
        if not (misfit := _misfit(job, bare)) < leeway * most or misfit < most:
            break
    return bare if misfit < most else None


def _misfit(job: Job, fit: Fit) -> float:
    return float(misfit_and_gradient(fit.estimate, fit.geometry, fit.likelihood, job.frames)[0])


@dataclasses.dataclass
class _Bench:
    """Trials from one start. Each is compared with a control, which takes the same steps without the effect."""

    job: Job
    start: Fit
    idle: list[Effect]
    merits: dict[int, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        parts = max(_FEWEST_PARTS, self.job.frames.parts * _ENOUGH_PIXELS // _pixels(self.job))
        self.some, fit = some_parts(self.job, self.start, parts)
        self.held = fit._replace(likelihood=fit.likelihood.leaving_out(HELD_OUT))
        self.chance = _OF_CHANCE / math.sqrt(HELD_OUT * _pixels(self.job) * float(np.mean(fit.geometry.used)))

    def _tried(self, effect: Effect | None) -> Fit:
        begun = self.held if effect is None else with_effect(self.job, self.held, effect)
        return briefly(self.some, _with_idle(self.job, begun, self.idle), _STAGE)

    @functools.cached_property
    def _without(self) -> Fit:
        return self._tried(None)

    @functools.cached_property
    def control(self) -> float:
        return held_out_misfit(self.some, self._without)

    def _merit(self, trial: Fit, control: float, noise: float) -> float:
        """The gain, over the least that counts."""
        gain = control - held_out_misfit(self.some, trial)
        return gain / max(_OF_EXCESS * (control - noise), self.chance * control)

    def merit(self, effect: Effect, noise: float) -> float:
        """Above 1, the data ask for the effect."""
        if id(effect) not in self.merits:
            self.merits[id(effect)] = self._measured(effect, noise)
        return self.merits[id(effect)]

    def _measured(self, effect: Effect, noise: float) -> float:
        scout = effect._scout(self.start.estimate.waves)
        if scout is not None and self._merit(self._tried(scout), self.control, noise) < _PROMISING:
            return 0.0
        trial = self._tried(effect)
        merit = self._merit(trial, self.control, noise)
        if effect._grows_slowly and _PROMISING < merit < 1:
            control = min(self.control, held_out_misfit(self.some, at_length(self.some, self._without)))
            merit = self._merit(at_length(self.some, trial), control, noise)
        return merit

    def fitted_with(self, effect: Effect) -> Fit:
        """On all frames and pixels."""
        begun = with_effect(self.job, self.start, effect)
        return _without_idle(at_length(self.job, _with_idle(self.job, begun, self.idle)), begun)


def _pixels(job: Job) -> int:
    return len(job.setting.used) * job.survey.mean.size


def briefly(job: Job, fit: Fit, name: str, from_flat: bool = False) -> Fit:
    """A fixed, small amount of fitting."""
    if small_batches.are_worthwhile(job):
        return small_batches.briefly(job, fit, name, ROUGH, warm_up=from_flat)
    return settled(job, all_frames.descend(job, fit, name, Limits(_BRIEF, 0), ROUGH))


def at_length(job: Job, fit: Fit, name: str = _STAGE, from_flat: bool = False) -> Fit:
    """Fitting for as long as it gains much."""
    if small_batches.are_worthwhile(job):
        return small_batches.descend(job, fit, name, ROUGH, warm_up=from_flat)
    return settled(job, all_frames.descend(job, fit, name, Limits(_LONG, 5e-3), ROUGH))


def held_out_misfit(job: Job, fit: Fit) -> float:
    """The misfit of the pixels that the fit leaves out, or infinity if it is not finite."""
    others = fit._replace(likelihood=fit.likelihood.leaving_out(-fit.likelihood.left_out))
    return float(np.nan_to_num(_misfit(job, others), nan=np.inf))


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
