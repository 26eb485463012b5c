"""The one judge: frames that a fit has not seen. They choose among starts, and decide which effects stay."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..descent.fit import Fit
from ..feeding.devices import from_first_process
from ..instruments.instrument import Start
from ..model.effect import Effect
from .fits import flat_fit, is_free, on_part, with_effect, without_effect
from .job import Job
from .passes import Run, converge_on_seen, held_out_misfits, take_rounds, until_stalled

# A gain is clear if it is this share of the misfit above the noise, and this many standard errors.
CLEAR, _STANDARD_ERRORS = 0.2, 2.5
# A frame's own numbers gain a little by chance. Less than this share of the whole misfit is no gain.
_LEAST_GAIN = 0.01
# The rounds of each heat of a race, and the most candidates that go on from it.
_HEATS = ((2, 4), (3, 2), (4, 1))
# A candidate is dropped if its misfit is this many times the best, or so near it that both have found the same.
_OUT_OF_REACH, _SAME = 1.5, 1.02
_TRIAL_ROUNDS = 2
# Below this many times the noise, there is nothing left for an effect to explain.
_AT_NOISE = 1.015
# If no more than this share is unexplained, it may be the roughness that minibatches leave, which an effect would take
# up. So many passes of L-BFGS remove it.
_MERE_ROUGHNESS, _SMOOTHING_PASSES = 0.003, 15
# Up to this share unexplained, a converged fit can judge an effect. Its freedom gains up to the second by chance.
_LITTLE, _BY_CHANCE = 0.02, 0.015


class _Entry(NamedTuple):
    misfit: float
    start: Start
    run: Run | None


def wins(job: Job, rival: Run, holder: Run, share: float = CLEAR) -> bool:
    """Whether the rival predicts the held-out frames better, by this share of the misfit above the noise."""
    own, other = held_out_misfits(job, rival), held_out_misfits(job, holder)
    if not np.isfinite(own.sum() + other.sum()):
        return bool(np.isfinite(own.sum()))
    # Frames differ in their gains, but a real gain has one sign in nearly all of them.
    gains, gain = 2 * (other - own) / (other + own + 1e-30), 1 - own.sum() / (other.sum() + 1e-30)
    if gain < max(_STANDARD_ERRORS * gains.std() / max(len(own) - 1, 1) ** 0.5, _LEAST_GAIN):
        return False
    by_noise = holder.sums[: len(job.chosen), 0][~job.held_out].mean() / np.maximum(job.noise(holder.fit).ratio, 1) ** 2
    return bool(gain > share * np.nan_to_num(1 - by_noise / other.mean(), nan=1))


def race(job: Job, starts: Sequence[Start]) -> list[Start]:
    """The best, and perhaps a close second, each with the probe that it has come to."""
    if len(starts) == 1 or not job.held_out.any():
        return list(starts[:1])
    jobs = {code: job.turned(code) for code in {start.orientation for start in starts}}
    field = [_Entry(np.inf, start, None) for start in starts]
    for heat, (rounds, most) in enumerate(_HEATS):
        ranked: list[_Entry] = []
        for _, start, run in field:
            own = jobs[start.orientation]
            run = take_rounds(own, run or Run(flat_fit(own, start)), "racing starts", rounds)
            ranked = _leaders([*ranked, _Entry(held_out_misfits(job, run).sum(), start, run)], most, distinct=heat > 0)
        if len(field := ranked) == 1:
            break
    return [with_fitted_probe(start, jobs[start.orientation], run.fit) for _, start, run in field[:2] if run]


def _leaders(entries: list[_Entry], most: int, distinct: bool) -> list[_Entry]:
    """Those within reach of the best: the first few, and the first of each orientation."""
    best, *others = sorted(entries, key=lambda entry: entry.misfit)
    kept = [best]
    for entry in (entry for entry in others if entry.misfit < _OUT_OF_REACH * best.misfit):
        alike = [other.misfit for other in kept if other.start.orientation == entry.start.orientation]
        kept += [entry] * bool(not alike or (len(kept) < most and not (distinct and entry.misfit < _SAME * alike[-1])))
    return kept


def with_fitted_probe(start: Start, job: Job, fit: Fit) -> Start:
    return start._replace(probe=from_first_process(job.image(job.in_gauge(fit)).fit.estimate.probe[: len(start.probe)]))


def choose_effects(job: Job, part: Job, whole: Run) -> Run:
    """The fit with the effects that held-out frames ask for.

    Each trial is compared with a control, which takes the same steps without the change.
    """
    wishes, changes = job.plan.wishes, list[tuple[Callable[..., Fit], Effect]]()
    if not (wishes.trials or wishes.provisional):
        return whole
    if (ratio := job.noise(whole.fit).ratio) > _AT_NOISE and job.predicts(
        whole.fit
    ).unexplained_at_most < _MERE_ROUGHNESS:
        whole = whole._replace(fit=converge_on_seen(job, whole.fit, "all frames", 0.0, _SMOOTHING_PASSES))
        ratio = job.noise(whole.fit).ratio
    if ratio < _AT_NOISE:
        return whole
    run = _on(part, job, whole)
    control = _tried(part, run, run.fit)
    lost = set[type]()
    for effect in wishes.trials:
        if ratio < _AT_NOISE or type(effect) in lost:
            continue
        if not wins(part, trial := _tried(part, run, with_effect(part, run.fit, effect)), control):
            lost.add(type(effect))
            continue
        run = until_stalled(part, trial, "trying effects")
        control, ratio = _tried(part, run, run.fit), part.noise(run.fit).ratio
        changes.append((with_effect, effect))
    for effect in wishes.provisional:
        if not wins(part, control, bare := _tried(part, run, without_effect(part, run.fit, effect)), share=0):
            run = control = bare
            changes.append((without_effect, effect))
    if len(part.chosen) == len(job.chosen):
        return control
    for change, effect in changes:
        whole = whole._replace(fit=change(job, whole.fit, effect))
    return until_stalled(job, whole, "small batches") if any(change is with_effect for change, _ in changes) else whole


def reconsider(job: Job, run: Run, unexplained: float, converged: Callable[[Fit], Run]) -> Run:
    """Where little is left, minibatches are too rough to tell what an effect is worth, and a converged fit must.

    One that has reached the noise drops what it can do without, and another tries what gains only slowly.
    """
    ratio, wishes = float(job.noise(run.fit).ratio), job.plan.wishes
    if ratio < _AT_NOISE:
        for effect in (effect for effect in wishes.provisional if is_free(run.fit, effect)):
            bare = converged(without_effect(job, run.fit, effect))
            run = bare if bare.sums[:, 0].sum() < (1 + _BY_CHANCE) * run.sums[:, 0].sum() else run
    elif unexplained < _LITTLE:
        for effect in (effect for effect in wishes.slow if not is_free(run.fit, effect)):
            trial = converged(with_effect(job, run.fit, effect))
            gain = 1 - trial.sums[:, 0].sum() / run.sums[:, 0].sum()
            run = trial if gain > _BY_CHANCE + CLEAR * (1 - ratio**-2) else run
    return run


def would_win(job: Job, part: Job, whole: Run, effect: Effect) -> bool:
    """Whether an effect would win its trial."""
    run = _on(part, job, whole)
    return wins(part, _tried(part, run, with_effect(part, run.fit, effect)), _tried(part, run, run.fit))


def _on(part: Job, job: Job, whole: Run) -> Run:
    return whole if len(part.chosen) == len(job.chosen) else whole._replace(fit=on_part(part, whole.fit))


def _tried(job: Job, run: Run, fit: Fit) -> Run:
    return take_rounds(job, Run(fit, rate=run.rate, rounds=run.rounds), "trying effects", _TRIAL_ROUNDS)
