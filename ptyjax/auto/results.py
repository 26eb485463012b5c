"""From the default solver's fit to its result, in the units of the counts."""

from typing import Any

import numpy as np
from jaxtyping import Bool

from ..diagnostics.noise import likelihood_words
from ..diagnostics.verdict import Evidence
from ..instruments.instrument import Image
from ..instruments.plan import Plan
from ..model.effect import Waves
from ..model.units import in_unit
from ..numerics.arrays import Values, is_concrete, namespace, without_gradients
from ..numerics.elementary import abs2, norm, sqrt
from ..numerics.implicit import fix_global_phase
from ..optimize.leaves.objective import ModelObjective
from ..result.result import PROBE_FIXED, PROBE_REFINED, Result
from ..solvers.assessment import as_result, own_effects, saved
from ..solvers.fit_data import FitData
from ..solvers.problem import Problem
from .objectives import scaled_to_counts
from .recipe import RECIPE, has_trials


def result_of(
    problem: Problem,
    data: FitData,
    plan: Plan,
    objective: ModelObjective,
    image: Image,
    evidence: Evidence,
    words: tuple[str, ...] = (),
    **fields: Any,
) -> Result:
    """The result of an objective that has settled. `words` are more of its choices."""
    model = objective.model
    entries, waves = saved(model.effects, model.waves, data.setting, len(data))
    choices = _choices_when_traced(plan) if data.is_traced else _choices(data, objective, waves, words)
    waves = _in_counts(problem, data, waves, image.lit, objective)
    return as_result(
        problem,
        data,
        objective,
        image,
        evidence,
        waves,
        entries,
        causes=_causes(problem, plan, evidence),
        solver="Auto",
        choices=choices,
        _own_effects=in_unit(own_effects(model.effects, len(data)), data.setting.unit),
        **fields,
    )


def has_moved(data: FitData, image: Image) -> bool:
    """Whether the positions are other than the stated ones, but for a common shift by whole pixels."""
    moves = np.asarray(image.positions) - data.stated.positions
    return bool(np.abs(moves - np.round(moves[0])).max() > 1e-3)


def _choices(data: FitData, objective: ModelObjective, waves: Waves, words: tuple[str, ...]) -> tuple[str, ...]:
    effects, waves, likelihood, seen = without_gradients(
        (objective.model.effects, waves, objective.likelihood, data.seen)
    )
    of_effects = filter(None, (effect.on_report(waves) for effect in effects))
    return (
        PROBE_FIXED if objective.fixed_probe else PROBE_REFINED,
        *words,
        *of_effects,
        *likelihood_words(likelihood, seen),
    )


def _choices_when_traced(plan: Plan) -> tuple[str, ...]:
    """What depends on the counts is not known until the program runs."""
    candidates = plan.candidates
    fitted = (*plan.stacks[:1], *candidates.first, *candidates.provisional, *candidates.later, *plan.own)
    names = [f"with {type(effect).__name__}" for effect in fitted]
    if has_trials(plan):
        names += [f"{type(effect).__name__} tried" for effect in candidates.trials]
    return PROBE_REFINED if plan.free_probe else PROBE_FIXED, RECIPE, *names


def _causes(problem: Problem, plan: Plan, evidence: Evidence) -> tuple[str, ...]:
    """Of a fit that misses the frames: what the user has kept the solver from finding out."""
    if not (plan.free_probe or problem.scan.periodic):
        return ("The probe may not be exact: try without --fixed-probe.",)
    signs = without_gradients((evidence.is_wrong_in_part, evidence.is_explained_away))
    if problem.instrument.likely_cause().words or not is_concrete(signs) or any(signs):
        return ()
    if plan.rules_out:
        return ("A flag has ruled out an effect that the frames may need: try without it.",)
    return ("The slices may be too few: try more.",) if plan.stacks else ()


def _in_counts(
    problem: Problem, data: FitData, waves: Waves, lit: Bool[Values, "*shape"], objective: ModelObjective
) -> Waves:
    """A fixed probe is returned as it was given. Otherwise the object's mean amplitude is 1 where it is lit."""
    xp = namespace(waves)
    (x, probe) = waves
    root = data.setting.unit**0.5
    if objective.fixed_probe:
        probe = problem.probe
        factor = norm(scaled_to_counts(data, probe, is_free=False)) * root / problem.units()[1]
    else:
        factor = 1 / xp.mean(sqrt(abs2(x.prod(axis=0))), where=lit)
        probe = probe * (root / factor)
    if not objective.has("on_object"):  # A constraint may fix the phase itself.
        x = xp.stack([fix_global_phase(one, lit) for one in x])
    return Waves(x * factor ** (1 / len(x)), probe)
