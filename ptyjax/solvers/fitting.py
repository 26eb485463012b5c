"""From a problem to a result by a fit on its frames, whether it is traced or not."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ..descent.coverage import overlap
from ..descent.derivative import differentiable
from ..descent.fit import Fit
from ..effects.priors import Anchor
from ..instruments.gauge import recentred, without_ramp
from ..instruments.instrument import Start, Wishes
from ..model.effect import Setting
from ..numerics.compiling import is_concrete, is_eager, without_slopes
from ..numerics.elementary import divide, norm
from ..numerics.implicit import fix_global_phase
from .fits import flat_fit, placed, with_inputs
from .job import Job, job_for
from .on_frames import Outcome, sign_verdict, solve, starts
from .passes import Run, residual_of, take_rounds
from .plan import Plan, plan_for
from .problem import Listener, Problem
from .progress import Narrator, has_moved
from .recipe import follow_recipe
from .reporting import as_result, examined
from .result import Result
from .resuming import resumed_attempt, resumed_fit

_TRIAL_ROUNDS = 5


def fit_frames(problem: Problem, asked: Mapping[str, Any], start: Result | None, listener: Listener | None) -> Result:
    """Under `jax.grad` alone the values are still at hand, and the fit is the usual one."""
    inputs = (problem, {name: asked[name] for name in ("thickness", "effects", "priors")}, start)
    held, changes, start = without_slopes(inputs)
    job = job_for(held, functools.partial(plan_for, {**asked, **changes}), is_eager(held, changes, start))
    job, fit, outcome, more = _by_recipe(job, start) if job.is_traced else _on_host(job, start, listener)
    is_sloped = not is_concrete(inputs) or job.is_traced
    # A change of gauge leaves the minimum, at which the derivative must be taken.
    fit = job.in_gauge(fit, recentres=False) if not (is_sloped or _is_anchored(job)) else fit
    image, found = examined(job, fit, outcome and outcome.attempt.judged)
    if outcome:
        found = found._replace(convinced_at_once=outcome.convinced_at_once, gains_by_slices=outcome.gains_by_slices)
        found = found._replace(sign_warning=sign_verdict(outcome.attempt, fit).warning)
    if is_sloped:
        traced = job_for(problem, functools.partial(plan_for, asked), eager=False)
        setting = job.setting._replace(unit=traced.setting.unit)
        job = dataclasses.replace(job, problem=traced.problem, seen=traced.seen, plan=traced.plan, setting=setting)
        fit = jax.jit(differentiable)(with_inputs(job, image.fit), traced.frames.whole, traced.frames.sample)
        image = traced.image(fit)
        if job.plan.free_probe and job.is_traced:
            image = traced.image(recentred(without_ramp(image), problem.given_probe))
    if "history" in more:  # The last pass may have been that of a trial which lost.
        more["history"][-1] = found.left.residual
    return as_result(job, image, found, **more)


def _is_anchored(job: Job) -> bool:
    """Whether the last passes have kept the gauge."""
    return not job.is_traced and any(isinstance(effect, Anchor) for effect in job.plan.own)


def _by_recipe(job: Job, start: Result | None) -> tuple[Job, Fit, None, dict[str, Any]]:
    fit = flat_fit(job, _first_start(job)) if start is None else resumed_fit(job, start)[1]
    return job, follow_recipe(job, fit, start is None), None, {}


def _on_host(job: Job, start: Result | None, listener: Listener | None) -> tuple[Job, Fit, Outcome, dict[str, Any]]:
    narrator = Narrator(job, listener)
    aside, job = dataclasses.replace(job.part, tell=narrator.aside), dataclasses.replace(job, tell=narrator.main)
    outcome = solve(job, aside, None if start is None else resumed_attempt(job, start))
    (job, run, judged, words, _), fit = outcome.attempt, outcome.fit
    more = {
        "history": np.array(narrator.history),
        "words": words,
        "_moved": has_moved(job, job.image(fit)),
    }
    if job.held_out.any():
        more |= {
            "held_out": residual_of(np.resize(run.sums, (len(job.chosen), 3))[job.held_out]),
            "disagreement": 1 - judged.confirmed,
        }
    return job, fit, outcome, more


def _first_start(job: Job) -> Start:
    given = job.problem.given_probe
    return next(filter(None, job.instrument.starts(given, job.setting)))[0] if job.plan.free_probe else Start(given)


def judge_object(problem: Problem, x: Complex[Array, "*shape"], **more: Any) -> Result:
    """The result for an object that another solver found, in the unit in which a clear one gives the frames' light.

    Of its figures, only the object, the probe and what is passed on have a derivative.
    """

    def plan_of(problem: Problem, setting: Setting) -> Plan:
        return Plan(Wishes(problem.instrument.known_effects(setting.unit)), modes=len(problem.probe))

    held, found = without_slopes((problem, x))
    job = job_for(held, plan_of, is_eager(held, found))
    fit = flat_fit(job, Start(job.problem.probe))
    fit = fit.with_estimate(object=placed(job, fit, jax.device_get(found)[None]))
    image, evidence = examined(job, fit, None)
    if not job.is_traced:
        evidence = evidence._replace(sign_warning=job.instrument.judge_sign(image, job.problem.scan, 0, True).warning)
    result = as_result(job, image, evidence, **more)
    if is_concrete(problem, x):
        return result
    unit, brightness = problem.units()
    x = fix_global_phase(x, result.lit) * (unit**0.5 / brightness)  # type: ignore[arg-type]
    return dataclasses.replace(result, object=x * (norm(result.object) / without_slopes(norm(x))), probe=problem.probe)


def judge_again(problem: Problem, asked: Mapping[str, Any], result: Result) -> Float[np.ndarray, " frames"]:
    """Each frame's residual under a result, with nothing fitted anew."""
    job, fit = resumed_fit(job_for(problem, functools.partial(plan_for, asked), eager=True), result)
    return np.sqrt(divide(*examined(job, fit, None)[1].left.frames))


def first_overlap(problem: Problem) -> float:
    """How many frames share a typical pixel, under the given probe or the first that would be tried."""
    job = job_for(problem, lambda problem, _: Plan(modes=len(problem.probe), free_probe=True), eager=True)
    image = job.image(flat_fit(job, _first_start(job)))
    return float(overlap(image.dose, image.fit.estimate.probe, len(job.chosen)))


def first_residual(problem: Problem) -> float:
    """On held-out frames, after a short fit of a part of the scan."""
    job = job_for(
        problem, lambda problem, _: Plan(modes=len(problem.probe), free_probe=not problem.scan.periodic), True
    ).part
    sums = take_rounds(job, Run(flat_fit(job, next(starts(job, job))[0])), "", _TRIAL_ROUNDS).sums[: len(job.chosen)]
    return residual_of(sums[job.held_out] if job.held_out.any() else sums)
