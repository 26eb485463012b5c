"""From a problem to a result by a fit on its frames: on the host or traced, and with a derivative if one is wanted."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..data.frames import TracedFrames
from ..data.stack import Stack, as_stack
from ..diagnostics.doubts import doubt_of_positions
from ..diagnostics.hints import hint_from
from ..diagnostics.validation import choose_held_out, draw_held_out
from ..diagnostics.verdict import EXACT_FIT, SOME_NOISE, Evidence
from ..errors import InputError
from ..instruments.gauge import recentred, without_ramp
from ..instruments.instrument import Image, Request, Start
from ..instruments.plan import Plan, plan_for
from ..model.coverage import overlap
from ..model.effect import has_users_code
from ..model.scan import known_instrument
from ..numerics.arrays import is_concrete, is_eager, on_device, without_gradients
from ..optimize.derivative import differentiable
from ..optimize.leaves.objective import ModelObjective, users_fingerprint
from ..optimize.minibatches import Optimizer, new_run
from ..optimize.objective import residual_of
from ..progress import Listener, Stage
from ..result.result import Result, Resumption, with_verdict_of
from ..solvers.assessment import examine
from ..solvers.fit_data import FirstLook, FitData, first_look, fit_data
from ..solvers.problem import Problem
from .finish import with_matched_likelihood
from .gauge import in_gauge
from .halves import error_by_halves
from .narrator import Narrator
from .objectives import compact, following_inputs, from_result, from_start
from .on_host import solve_on_host
from .outliers import fates_in
from .recipe import follow_recipe, has_trials
from .results import has_moved, result_of
from .resuming import resumed_attempt
from .starts import Starter
from .subset import subset_of
from .training import Trainer

# A short fit, for a first look at a scan, has this many rounds.
_SHORT_FIT = 5
# A change of gauge may raise the residual by this factor.
_SAME_FIT = 1.05
# The last passes end when one gains less than this share of the misfit, or after so many.
_LAST_GAIN = 3e-3
_MOST_LAST_PASSES = 100

Fit = Callable[[Problem, Request, Result | None, Listener | None], Result]
"""`fit_frames`, with its optimiser and its seed."""


class _Fitted(NamedTuple):
    """A fit that has settled, with all that its result needs."""

    data: FitData
    objective: ModelObjective
    image: Image
    evidence: Evidence
    fields: dict[str, Any]


def fit_frames(
    problem: Problem, request: Request, optimizer: Optimizer, seed: int, start: Result | None, listener: Listener | None
) -> Result:
    """Under `jax.grad` alone the values are still at hand, so the fit is the usual one, and then gains a derivative."""
    if request.fixed_probe:
        problem.require_probe("a fixed probe")
    wants_derivative = not is_concrete(problem, request, start)
    constant, constant_request, start = without_gradients((problem, request, start))
    look = first_look(constant, is_traced=not is_eager(constant, constant_request, start))
    plan = plan_for(constant_request, look.problem.instrument, look.setting, constant.probe.shape)
    trainer = Trainer(fit_data(look, _held_out(look, plan, seed), seed), optimizer, seed)
    plan = _with_fingerprint(trainer.data, plan, look.problem)

    if trainer.data.is_traced:
        fitted = _by_recipe(look.problem, trainer, plan, start)
    else:
        fitted = _on_host(
            look.problem, trainer, plan, start, listener, keeps_gauge=wants_derivative or plan.is_anchored
        )
    if wants_derivative or trainer.data.is_traced:
        return _differentiable_result(problem, request, fitted)
    return result_of(look.problem, fitted.data, plan, fitted.objective, fitted.image, fitted.evidence, **fitted.fields)


def last_passes(problem: Problem, request: Request, earlier: Result, listener: Listener | None) -> Result:
    """L-BFGS from a fit that has made its choices and been validated, on frames much like these."""
    look = first_look(problem, is_traced=False)
    problem = look.problem
    plan = plan_for(request, problem.instrument, look.setting, problem.probe.shape)
    data = fit_data(look).at(np.asarray(earlier.positions, float))
    plan = _with_fingerprint(data, plan, problem)
    narrator = Narrator(problem, data, plan, listener)
    narrator.history += np.asarray(earlier.history).tolist()
    objective = from_result(data, plan, earlier, problem.probe)
    if earlier.frame_scale is not None:
        objective = objective.replace(active=objective.active & (np.asarray(earlier.frame_scale) > 0)[data.rows])

    trainer = Trainer(data, report=narrator.of_answer)
    objective = with_matched_likelihood(data, plan, objective)
    objective, image = data.settled(trainer.converge(objective, Stage.FULL_BATCH, _LAST_GAIN, _MOST_LAST_PASSES))
    evidence = examine(data, objective, image, problem.instrument)
    history = narrator.history_to(evidence.residuals.residual)
    words = fates_in(earlier.choices)
    result = result_of(problem, data, plan, compact(objective), image, evidence, words, history=history)
    return with_verdict_of(result, on_device(earlier))


def _held_out(look: FirstLook, plan: Plan, seed: int) -> np.ndarray | None:
    count = len(look.frames)
    if not isinstance(look.frames, Stack):
        return draw_held_out(np.arange(count), count, seed) if has_trials(plan) else None
    return (
        choose_held_out(look.problem.scan.positions, seed) if look.problem.instrument.traits.has_like_frames else None
    )


def _with_fingerprint(data: FitData, plan: Plan, problem: Problem) -> Plan:
    if not any(map(has_users_code, plan.own)):
        return plan
    fingerprint = users_fingerprint(from_start(data, plan, Start(problem.probe)), may_be_traced=data.is_traced)
    return dataclasses.replace(plan, fingerprint=fingerprint)


def _first_start(problem: Problem, data: FitData, plan: Plan) -> Start:
    if not plan.free_probe:
        return Start(problem.probe)
    return next(filter(None, problem.instrument.starts(problem.given_probe, data.setting)))[0]


def _by_recipe(problem: Problem, trainer: Trainer, plan: Plan, start: Result | None) -> _Fitted:
    data = trainer.data
    if start is None:
        first = from_start(data, plan, _first_start(problem, data, plan))
    else:
        first = from_result(data, plan, start, problem.probe)
    objective, image = data.settled(follow_recipe(trainer, problem.instrument, plan, first, is_clear=start is None))
    return _Fitted(data, objective, image, examine(data, objective, image, problem.instrument), {})


def _starter(problem: Problem, whole: Trainer, plan: Plan, narrator: Narrator | None = None) -> Starter:
    """A user's function may count on the object's shape, and a schedule on all frames. Either rules out a subset."""
    is_whole = plan.shows_object or bool(problem.instrument.frame_schedule())
    subset = whole.on(whole.data if is_whole else subset_of(whole.data, whole.seed))
    if narrator is None:
        return Starter(whole, subset, problem.instrument, plan, problem.given_probe)
    whole = dataclasses.replace(whole, report=narrator.of_answer)
    subset = dataclasses.replace(subset, report=narrator.of_trial)
    return Starter(whole, subset, problem.instrument, plan, problem.given_probe, narrator.begin_again)


def _on_host(
    problem: Problem, trainer: Trainer, plan: Plan, start: Result | None, listener: Listener | None, keeps_gauge: bool
) -> _Fitted:
    """A change of gauge leaves the minimum, at which a derivative must be taken. So such a fit `keeps_gauge`."""
    narrator = Narrator(problem, trainer.data, plan, listener)
    starter = _starter(problem, trainer, plan, narrator)
    resumed = None if start is None else resumed_attempt(starter.whole, plan, start, problem.probe)
    outcome = solve_on_host(starter, resumed)
    attempt = outcome.attempt
    data = outcome.attempt.trainer.data

    def examined(objective: ModelObjective) -> tuple[ModelObjective, Image, Evidence]:
        objective, image = data.settled(objective)
        return objective, image, examine(data, objective, image, problem.instrument, attempt.prediction)

    objective = outcome.objective
    if not keeps_gauge:
        objective = in_gauge(data, problem.instrument, objective, problem.given_probe, stays=True)
    objective, image, evidence = examined(objective)
    # Under a probe that reaches the edge of its window, a ramp does change the frames. The fit's own then stays.
    if not keeps_gauge and evidence.residuals.residual > _SAME_FIT * narrator.history[-1] + EXACT_FIT:
        objective, image, evidence = examined(outcome.objective)
    evidence = evidence._replace(
        convinced_at_once=outcome.convinced_at_once,
        gains_by_slices=outcome.gains_by_slices,
        sign_warning=outcome.sign_warning,
    )
    quiet = dataclasses.replace(attempt.trainer, report=narrator.of_trial)
    evidence = _with_second_looks(evidence, problem, objective, image, quiet)
    history = narrator.history_to(evidence.residuals.residual)
    fields = {"history": history, "words": attempt.words, "_resumption": Resumption(has_moved(data, image))}
    if data.held_out.any():
        fields["held_out"] = residual_of(attempt.run.sums[: len(data)][data.held_out])
        fields["disagreement"] = 1 - attempt.prediction.confirmed
    return _Fitted(data, compact(objective), image, evidence, fields)


def _with_second_looks(
    evidence: Evidence, problem: Problem, objective: ModelObjective, image: Image, trainer: Trainer
) -> Evidence:
    """The checks that only a fit on the host can afford. A fit that has reached the noise needs few of them."""
    data = trainer.data
    if problem.scan.periodic or not np.isfinite(evidence.residuals.misfit):
        return evidence
    doubt = ""
    if evidence.noise.ratio > SOME_NOISE and evidence.residuals.misfit > EXACT_FIT:
        doubt = data.validator(objective).doubt_of_response(evidence.noise)
        if known_instrument(problem.scan) is None:
            evidence = evidence._replace(hint=hint_from(as_stack(data.frames.stack), problem.scan.positions))
    if not data.traits.reciprocal:
        doubt = doubt_of_positions(data.stated.positions, np.asarray(image.positions, float)) or doubt
    if evidence.needs_second_opinion and not doubt:
        evidence = evidence._replace(error_by_halves=error_by_halves(trainer, objective))
    return evidence._replace(ambiguity=doubt)


def _differentiable_result(problem: Problem, request: Request, fitted: _Fitted) -> Result:
    """The result whose unknowns follow the traced problem and request."""
    look = first_look(problem, is_traced=True)
    plan = plan_for(request, problem.instrument, look.setting, problem.probe.shape)
    traced = fit_data(look)
    # The fit's own rows, margins and positions stay. Its unit, and what the frames show, now have a derivative.
    setting = fitted.data.setting._replace(unit=look.setting.unit)
    data = dataclasses.replace(fitted.data, seen=look.seen, setting=setting)
    objective = following_inputs(data, plan, fitted.objective, problem.probe)
    objective = objective.with_model(propagator=problem.scan.propagator)
    frames_of = functools.partial(TracedFrames, minibatches=traced.frames.minibatches)
    objective, image = traced.settled(differentiable(objective, traced.frames.stack, frames_of, _require_derivative))
    if plan.free_probe and data.is_traced:
        model = recentred(without_ramp(image, problem.given_probe), problem.given_probe)
        objective, image = traced.settled(objective.replace(model=model))
    return result_of(look.problem, data, plan, objective, image, fitted.evidence, **fitted.fields)


def _require_derivative(objective: ModelObjective) -> None:
    if objective.has("on_object"):
        raise InputError("a fit that constrains the object has no derivative: use priors that are penalties")
    if not objective.fixed_probe and objective.model.real_type != np.float64:
        raise InputError(
            "a fit that refines the probe has a derivative in double precision only: use jax.enable_x64(), or "
            "Auto(fixed_probe=True)"
        )


def first_overlap(problem: Problem) -> float:
    """How many frames share a typical pixel, under the given probe or the first that would be tried."""
    look = first_look(problem, is_traced=False)
    data = fit_data(look)
    plan = Plan(modes=len(problem.probe), free_probe=True)
    image = data.image(from_start(data, plan, _first_start(look.problem, data, plan)))
    return float(overlap(image.dose, image.model.probe, len(data)))


def first_residual(problem: Problem) -> float:
    """On held-out frames, after a short fit of a subset of the scan."""
    look = first_look(problem, is_traced=False)
    plan = Plan(modes=len(problem.probe), free_probe=not problem.scan.periodic)
    starter = _starter(look.problem, Trainer(fit_data(look, _held_out(look, plan, 0))), plan)
    data = starter.subset.data
    first = new_run(from_start(data, plan, next(starter.finalists())[0]))
    sums = starter.subset.take_rounds(first, Stage.MULTI_START, _SHORT_FIT).sums[: len(data)]
    return residual_of(sums[data.held_out] if data.held_out.any() else sums)
