"""The default solver on the frames: start, fit, try, finish, judge."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..descent.fit import Fit
from ..descent.preconditioner import NEAR_MINIMUM
from ..diagnostics.noise import matched_likelihood
from ..diagnostics.prediction import Prediction
from ..instruments.instrument import Start, conjugate_twin
from ..instruments.signs import SignVerdict
from .fits import flat_fit, with_effect
from .job import Job
from .judge import CLEAR, choose_effects, race, reconsider, wins, with_fitted_probe, would_win
from .passes import (
    LAG_STAGES,
    LAG_TOLERANCE,
    Run,
    converge,
    converge_on_seen,
    lag_stage,
    ring_by_ring,
    until_stalled,
)
from .strays import mend

# If a fit misses more than this share of what differs between held-out frames, two slices are tried, for the status.
_MAY_BE_THICK = 0.05
# Above this contrast the phase may wrap under the probe.
STRONG = 0.3
# L-BFGS ends when a pass gains less than this share of the misfit: as a rule; at most; for a strong object, whose edges
# creep into place; and for a derivative.
_FINE, _ROUGHEST, _CREEPING, EXACT = 1.5e-4, 1e-3, 2e-5, 1e-13
# Where the model leaves a share q unexplained, gains under this times q² only fit its errors.
_MODEL_ERROR = 3.0
_MOST_PASSES, _MOST_EXACT_PASSES = 500, 2000


class Attempt(NamedTuple):
    job: Job
    """With the positions in its orientation."""
    run: Run
    judged: Prediction
    words: tuple[str, ...] = ()
    start: Start | None = None
    """Unless it was resumed."""


class Outcome(NamedTuple):
    attempt: Attempt
    """As it was when the held-out frames judged it."""
    fit: Fit
    convinced_at_once: bool
    gains_by_slices: bool
    """These two are as in `Evidence`."""


def solve(job: Job, aside: Job, resumed: Attempt | None = None) -> Outcome:
    """`aside` is a part of the scan, whose passes are not those of the answer."""
    best = resumed or best_attempt(job, aside)
    # A rough image can mislead about its twin, so the finished one is asked again.
    outcome = completed(likelier_twin(best, best.run.fit) or best, aside)
    return completed(twin, aside) if (twin := likelier_twin(outcome.attempt, outcome.fit)) else outcome


def completed(best: Attempt, aside: Job) -> Outcome:
    job, run = best.job, best.run
    if job.plan.wishes.later and best.start:
        run = until_stalled(job, run._replace(fit=with_later(job, run.fit)), "small batches")
    aside = dataclasses.replace(aside, setting=job.setting)
    convinced, (run, fates) = best.judged.convinces, mend(job, choose_effects(job, aside, run))
    best = best._replace(run=run, judged=job.predicts(run.fit), words=best.words + fates)
    is_thick = (
        best.judged.unexplained > _MAY_BE_THICK
        and job.plan.thick_trial
        and would_win(job, aside, run, job.plan.thick_trial)
    )
    return Outcome(best, finish(best), convinced, bool(is_thick))


def best_attempt(job: Job, aside: Job) -> Attempt:
    """Fit from the finalists of one race after another, until one convinces."""
    best = None
    for finalists in starts(job, aside):
        attempts = [fit_from(job.turned(start.orientation), start) for start in finalists]
        leader = functools.reduce(better, attempts if best is None else [best, *attempts])
        best = leader if leader is best else unwrapped(leader)
        if best.judged.convinces and not job.instrument.suspects(best.job.image(best.run.fit)):
            break
    assert best is not None
    return best


def starts(job: Job, aside: Job) -> Iterator[list[Start]]:
    """The winners of each of the instrument's races. As a rule, one slice will do to tell first probes apart."""
    plan, given = job.plan, job.problem.given_probe
    thin = dataclasses.replace(aside, plan=dataclasses.replace(plan, stacks=()))

    def with_slices(starts: list[Start]) -> list[Start]:
        return race(aside, [start._replace(effects=(stack,)) for start in starts for stack in plan.stacks])

    for group in filter(None, job.instrument.starts(given, job.setting) if plan.free_probe else [[Start(given)]]):
        winners = race(thin, group)
        yield with_slices([*winners, *job.instrument.twins(winners[0]) * plan.free_probe]) if plan.stacks else winners
        if plan.stacks and len(group) > 1 and not group[0].orientation:
            yield with_slices(group)


def fit_from(job: Job, start: Start) -> Attempt:
    run = until_stalled(job, ring_by_ring(job, flat_fit(job, start)), "small batches")
    return Attempt(
        job,
        run,
        job.predicts(run.fit),
        (job.instrument.orientation_words(start.orientation),) * bool(start.orientation),
        start,
    )


def unwrapped(attempt: Attempt) -> Attempt:
    """A strong object whose phase has wrapped, and so has vortices, is fitted again by way of the short lags.

    A vortex spoils only the frames near it, too few to decide a contest. So the fit with more must win outright.
    """
    job, start = attempt.job, attempt.start
    if start is None or not (job.seen.contrast > STRONG and job.instrument.may_wrap()):
        return attempt
    if not (vortices := _vortices(attempt)):
        return attempt
    run = until_stalled(job, follow_short_lags(job, flat_fit(job, start), len(LAG_STAGES)), "small batches")
    again = Attempt(job, run, job.predicts(run.fit), (*attempt.words, "short lags first"), start)
    return better(again, attempt) if _vortices(again) < vortices else better(attempt, again)


def likelier_twin(attempt: Attempt, fit: Fit) -> Attempt | None:
    """The fit from the conjugate twin's start, if the image has the wrong sign."""
    job = attempt.job
    if not sign_verdict(attempt, fit).is_conjugate:
        return None
    start = attempt.start or Start(np.asarray(fit.estimate.probe)[: job.plan.modes], job.orientation)
    twin = conjugate_twin(with_fitted_probe(start, job, fit))
    return unwrapped(fit_from(job.turned(twin.orientation), twin))


def sign_verdict(attempt: Attempt, fit: Fit) -> SignVerdict:
    """A fixed probe, or slices, fit only one twin. An image that misses the frames shows nothing of either."""
    job = attempt.job
    if not job.plan.free_probe or job.plan.stacks or not attempt.judged.convinces:
        return SignVerdict()
    fits_given_probe = attempt.start.is_given if attempt.start else job.problem.has_probe
    return job.instrument.judge_sign(job.image(fit), job.problem.scan, job.orientation, fits_given_probe)


def better(holder: Attempt, rival: Attempt) -> Attempt:
    """The orientation that the file states loses only clearly."""
    is_stated, is_rivals = (not (attempt.start and attempt.start.orientation) for attempt in (holder, rival))
    return rival if wins(holder.job, rival.run, holder.run, CLEAR * (is_stated and not is_rivals)) else holder


def follow_short_lags(job: Job, fit: Fit, stages_left: int) -> Run:
    likelihood = fit.likelihood
    for left in range(stages_left, 0, -1):
        reach, cutoff, passes = LAG_STAGES[-left]
        fit, rates = lag_stage(job, fit, reach, cutoff)
        own = dataclasses.replace(job, tell=lambda *said, left=left: job.tell(*said, left))
        fit = converge_on_seen(own, fit, "short lags", LAG_TOLERANCE, passes, rates)
    return Run(fit._replace(likelihood=likelihood), rounds=1)


def with_later(job: Job, fit: Fit) -> Fit:
    for effect in job.plan.wishes.later:
        fit = with_effect(job, fit, effect)
    return fit


def finish(attempt: Attempt) -> Fit:
    """On all frames, with the likelihood that suits their noise. The last passes may have left the gauge a little."""
    job, plan, fit = attempt.job, attempt.job.plan, attempt.run.fit
    noise = job.noise(fit)
    likelihood, weight = matched_likelihood(plan.likelihood, not plan.free_probe, job.seen, noise)
    fit = job.in_gauge(fit._replace(likelihood=likelihood, prior_weight=weight))
    tolerance = float(np.clip(_MODEL_ERROR * attempt.judged.unexplained**2, _FINE, _ROUGHEST))
    tolerance = _CREEPING if job.seen.contrast > STRONG and not plan.free_probe else tolerance

    def converged(fit: Fit) -> Run:
        return converge(job, fit, "all frames", max(tolerance, job.instrument.least_gain), _MOST_PASSES)

    fit = reconsider(job, converged(fit), float(attempt.judged.unexplained), converged).fit
    if job.seen.mean.dtype == np.float64:
        fit = converge(job, job.in_gauge(fit), "all frames", EXACT, _MOST_EXACT_PASSES, NEAR_MINIMUM).fit
    return fit


def _vortices(attempt: Attempt) -> int:
    """The points of the lit region round which the phase of the slightly blurred object turns."""
    image = attempt.job.image(attempt.run.fit)
    x = np.asarray(image.fit.estimate.object).prod(axis=0)
    if x.ndim != 2:
        return 1
    x = x + np.roll(x, 1, 0) + np.roll(x, 1, 1) + np.roll(x, 1, (0, 1))
    ring = [x, np.roll(x, 1, 0), np.roll(x, 1, (0, 1)), np.roll(x, 1, 1)]
    turns = sum(np.angle(ring[n - 1] * ring[n].conj()) for n in range(4))
    return int(np.sum((abs(turns) > np.pi) & (image.dose > 0.1 * image.dose.max())))
