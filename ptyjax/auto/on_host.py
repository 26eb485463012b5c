"""The default solver outside `jax.jit`, step by step."""

import dataclasses
from typing import NamedTuple

from ..optimize.leaves.objective import ModelObjective
from ..progress import Stage
from .finish import finish
from .objectives import with_effects
from .outliers import mend_outliers
from .selection import select_effects, would_win
from .signs import right_twin_of_stack, sign_verdict, twin_of
from .starts import Attempt, Starter

# If a fit misses more than this share of what differs between held-out frames, two slices are tried, for the status.
_MAY_BE_THICK = 0.05


class Outcome(NamedTuple):
    """A finished fit, and what was learnt on the way."""

    objective: ModelObjective
    attempt: Attempt
    """As it was when the held-out frames validated it."""
    convinced_at_once: bool
    """Whether it predicted the held-out frames before any effect was tried."""
    gains_by_slices: bool
    """Whether two slices predict them better than one."""
    sign_warning: str = ""
    """Why the phase may have the wrong sign, if it may."""


def solve_on_host(starter: Starter, resumed: Attempt | None = None) -> Outcome:
    """Start, choose the sign, select effects, mend outliers, and finish."""
    attempt = starter.best_attempt() if resumed is None else starter.going_on(resumed)
    if starter.plan.stacks:
        attempt, warning = right_twin_of_stack(starter, attempt)
        return _completed(starter, attempt)._replace(sign_warning=warning)
    if sign_verdict(starter, attempt, attempt.run.objective).is_conjugate:
        attempt = twin_of(starter, attempt, attempt.run.objective)
    outcome = _completed(starter, attempt)

    # A rough image can mislead about its twin, so the finished one is asked again.
    verdict = sign_verdict(starter, outcome.attempt, outcome.objective)
    if verdict.is_conjugate:
        outcome = _completed(starter, twin_of(starter, outcome.attempt, outcome.objective))
        verdict = sign_verdict(starter, outcome.attempt, outcome.objective)
    return outcome._replace(sign_warning=verdict.warning)


def _completed(starter: Starter, attempt: Attempt) -> Outcome:
    plan = starter.plan
    whole = attempt.trainer
    run = attempt.run
    subset = starter.subset.on(dataclasses.replace(starter.subset.data, setting=whole.data.setting))
    if plan.candidates.later and attempt.start:
        later = with_effects(whole.data, run.objective, plan.candidates.later)
        run = whole.until_stalled(run.on(later), Stage.MINIBATCHES)
    run = select_effects(whole, subset, plan.candidates, run)
    run, fates = mend_outliers(whole, run)

    convinced_at_once = attempt.prediction.convinces
    attempt = attempt._replace(run=run, prediction=whole.data.validate(run.objective), words=attempt.words + fates)
    gains_by_slices = False
    if plan.thick_trial is not None and attempt.prediction.unexplained > _MAY_BE_THICK:
        gains_by_slices = would_win(whole, subset, run, plan.thick_trial)
    objective = finish(attempt, starter.instrument, plan, starter.given_probe)
    return Outcome(objective, attempt, convinced_at_once, gains_by_slices)
