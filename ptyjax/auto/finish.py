"""Step 5: converge on all frames, with the likelihood that suits their noise."""

import numpy as np

from ..diagnostics.noise import matched_likelihood
from ..instruments.instrument import Instrument, Probe
from ..instruments.plan import Plan
from ..numerics.arrays import Values, chosen, repeat_while
from ..optimize.continuation import STRONG_CONTRAST
from ..optimize.full_batch import EXACT
from ..optimize.leaves.objective import ModelObjective
from ..optimize.objective import NEAR_MINIMUM, NEWTON, Rates
from ..progress import Stage
from ..solvers.fit_data import FitData
from .gauge import in_gauge
from .selection import reconsider
from .starts import Attempt
from .training import Trainer

# L-BFGS ends when a pass gains less than this share of the misfit, as a rule and at most.
_FINE = 1.5e-4
ROUGH = 1e-3
# Under `jax.jit` nothing else has brought the fit near its minimum.
_TRACED_FINE = 5e-5
# The edges of a strong object creep into position, and need this.
_CREEPING = 2e-5
# Where the model leaves a share q unexplained, gains under this times q² only fit its errors.
_MODEL_ERROR = 3.0
# For slices it is this times q³, where q is the misfit's share above the noise. They would sharpen atoms to make up
# for being few.
_SLICING_ERROR = 0.08
_MOST_PASSES = 500
_MOST_EXACT_PASSES = 2000
# An exact fit is repeated, so many times at most, while the noise that it leaves falls by this factor.
_MOST_EXACT_FITS = 5
_MUCH_QUIETER = 8

_Turn = tuple[ModelObjective, ModelObjective, Values]
"""A fit, the same with the likelihood that suits it, and the number of the next turn."""


def finish(attempt: Attempt, instrument: Instrument, plan: Plan, given_probe: Probe | None) -> ModelObjective:
    """Match the likelihood to the noise, reconsider the effects, and run L-BFGS. The gauge may drift meanwhile."""
    trainer = attempt.trainer
    data = attempt.trainer.data
    unexplained = float(attempt.prediction.unexplained)
    tolerance = float(np.clip(_MODEL_ERROR * unexplained**2, _FINE, ROUGH))
    if data.seen.contrast > STRONG_CONTRAST and not plan.free_probe:
        tolerance = _CREEPING
    if plan.stacks:
        above_noise = 1 - 1 / max(float(data.noise(attempt.run.objective).ratio), 1) ** 2
        tolerance = max(tolerance, _SLICING_ERROR * above_noise**3)
    tolerance = max(tolerance, data.traits.least_gain)

    objective = in_gauge(data, instrument, with_matched_likelihood(data, plan, attempt.run.objective), given_probe)
    objective = reconsider(trainer, plan.candidates, objective, unexplained, tolerance, _MOST_PASSES)
    objective = trainer.converge(objective, Stage.FULL_BATCH, tolerance, _MOST_PASSES)
    if objective.model.real_type == np.float64:
        objective = converge_in_turns(trainer, plan, in_gauge(data, instrument, objective, given_probe))
    return objective


def with_matched_likelihood(data: FitData, plan: Plan, objective: ModelObjective) -> ModelObjective:
    """With the likelihood, and the weight of the priors, that suit the noise which this fit leaves."""
    likelihood, weight = matched_likelihood(plan.likelihood, not plan.free_probe, data.seen, data.noise(objective))
    return objective.replace(**data.cast({"likelihood": likelihood, "prior_weight": weight}))


def converge_in_turns(
    trainer: Trainer, plan: Plan, objective: ModelObjective, is_rough: bool = False
) -> ModelObjective:
    """L-BFGS with the likelihood that suits the noise. In double precision it runs to the end, as a derivative needs.

    A fit that `is_rough` first takes a turn with the likelihood that it has. What an unfinished fit leaves looks like
    noise, and gives the priors too much weight, so in double precision frames with little noise are fitted again, with
    less. All turns are one loop, which `jax.jit` compiles once.
    """
    is_double = objective.model.real_type == np.float64

    def take_turn(state: _Turn) -> _Turn:
        fitted, matched, turn = state
        rough = (fitted, ROUGH, NEWTON.dim)
        last = (matched, EXACT, NEAR_MINIMUM.dim) if is_double else (matched, _TRACED_FINE, NEWTON.dim)
        start, tolerance, dim = trainer.data.cast(chosen(turn < 0, rough, last))
        fitted = trainer.converge(start, Stage.FULL_BATCH, tolerance, _MOST_EXACT_PASSES, Rates(dim=dim))
        return fitted, with_matched_likelihood(trainer.data, plan, fitted), turn + 1

    def goes_on(state: _Turn) -> Values:
        fitted, matched, turn = state
        has_fallen = _MUCH_QUIETER * matched.prior_weight < fitted.prior_weight
        return (turn <= 0) | (is_double & has_fallen & (turn < _MOST_EXACT_FITS))

    matched = objective if is_rough else with_matched_likelihood(trainer.data, plan, objective)
    first: _Turn = (objective, matched, np.array(-int(is_rough)))
    return repeat_while(goes_on, take_turn, first, trainer.data.is_traced)[0]
