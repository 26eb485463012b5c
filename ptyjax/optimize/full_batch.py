"""L-BFGS on all active frames. Each pass takes the gradient at a trial, and gives the next trial."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from ..data.frames import Passes
from ..model.gradient import Total
from ..numerics import lbfgs
from ..numerics.arrays import Scalar, Values, namespace, repeat_while
from ..numerics.elementary import select
from .objective import NEWTON, Objective, OnPass, Preconditioner, Rates, Sums, add_block, no_sums, with_penalty

AnObjective = TypeVar("AnObjective", bound=Objective)

EXACT = 1e-13
"""The tolerance of a fit in double precision, which runs to the end, as a derivative needs."""
# More pairs of a step and its change of gradient gain nothing, except in a fit that runs to the end.
_PAIRS = 6
_PAIRS_IN_DOUBLE = 30
# Progress is measured over this many passes, since single steps are uneven.
_PATIENCE = 5
# Data without noise are fitted until the residual is this power of the rounding unit.
_ROUNDING_POWER = 0.6


class Convergence(NamedTuple):
    """How a run of L-BFGS ended."""

    sums: Sums
    value: Float[Values, ""]
    """The misfit plus the weighted penalty."""
    first_value: Float[Values, ""]
    passes: Int[Values, ""] | int


class _Search(NamedTuple):
    best: Objective
    sums: Sums
    """At the best."""
    trial: Objective


class _State(NamedTuple):
    line: lbfgs.Line
    search: _Search
    first_value: Float[Values, ""]
    recent: Float[Values, " patience+1"]
    """The best value after each of the last passes."""
    passes: Int[Values, ""] | int
    goes_on: Bool[Values, ""] | bool


def converge(
    frames: Passes,
    objective: AnObjective,
    tolerance: Scalar,
    most_passes: Int[Values, ""] | int,
    rates: Rates = NEWTON,
    on_pass: OnPass | None = None,
) -> tuple[AnObjective, Convergence]:
    """Step until a pass gains less than the share `tolerance` of the misfit. On the host, wait once a pass."""
    real = objective.prior_weight.dtype
    floor = len(objective.active) * objective.pixels * np.finfo(real).eps ** (2 * _ROUNDING_POWER)
    is_optimised = not objective.is_all_kernel
    line, search, preconditioner = frames.call(_begin, *objective.preconditioned(frames, rates), optimised=False)

    def take_pass(state: _State) -> _State:
        total = frames.run(add_block, None, state.search.trial, optimised=is_optimised)
        line, search = frames.call(_advance, state.line, state.search, total, preconditioner, donates=True)
        value = line.value if frames.is_traced else np.array(line.value)
        if on_pass and not frames.is_traced:
            on_pass(search.best, np.asarray(search.sums))
        xp = namespace(value)
        first_value = xp.where(state.passes == 0, value, state.first_value)
        recent = xp.append(xp.where(state.passes == 0, value, state.recent[1:]), value)
        passes = state.passes + 1
        goes_on = _has_more_to_gain(first_value, recent, passes, tolerance) & (abs(value) > floor)
        return _State(line, search, first_value, recent, passes, goes_on & (passes < most_passes))

    first = _State(line, search, np.zeros((), real), np.zeros(_PATIENCE + 1, real), 0, most_passes > 0)
    last = repeat_while(lambda state: state.goes_on, take_pass, first, frames.is_traced)
    sums = last.search.sums if frames.is_traced else np.asarray(last.search.sums)
    return last.search.best, Convergence(sums, last.recent[-1], last.first_value, last.passes)  # type: ignore[return-value]


@np.errstate(invalid="ignore")
def _has_more_to_gain(first_value: Values, recent: Values, passes: Values | int, tolerance: Scalar) -> Values:
    """A first step that is far too long needs some passes to shrink, so a run that has gained nothing gets more."""
    value = recent[-1]
    is_falling = recent[0] - value > _PATIENCE * tolerance * abs(value)
    is_young = (passes <= _PATIENCE) | ((passes <= 2 * _PATIENCE) & (value == first_value))
    return (is_falling | is_young) & (value < np.inf)


def _begin(objective: Objective, preconditioner: Preconditioner) -> tuple[lbfgs.Line, _Search, Preconditioner]:
    preconditioner = preconditioner.for_full_batch(objective)
    vector = ravel_pytree(preconditioner.zeros(objective))[0]
    line = lbfgs.begin(vector.size, vector.dtype, _PAIRS_IN_DOUBLE if vector.dtype == jnp.float64 else _PAIRS)
    return line, _Search(objective, no_sums(objective), objective), preconditioner


def _advance(
    line: lbfgs.Line, search: _Search, total: Total, preconditioner: Preconditioner
) -> tuple[lbfgs.Line, _Search]:
    """Take in the trial's total. Steps are counted from the best point, so a field may turn the phase by any angle."""
    trial = search.trial
    penalty, gradient = with_penalty(trial, total.gradient)
    vector, unravel = ravel_pytree(preconditioner.pulled(trial, gradient))
    line, is_accepted = lbfgs.advance(line, total.sums[:, 0].sum() + penalty, vector)
    best = trial.with_unknowns(select(is_accepted, trial.unknowns(), search.best.unknowns()))
    sums = jax.lax.select(is_accepted, total.sums, search.sums)
    return line, _Search(best, sums, best.with_unknowns(preconditioner.moved(best, unravel(line.step))))
