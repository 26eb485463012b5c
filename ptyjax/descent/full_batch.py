"""L-BFGS on all frames. Each pass takes the gradient at a trial, and gives the next trial."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..feeding.block import Block
from ..numerics import lbfgs
from ..numerics.elementary import select
from .fit import Fit, unknowns, with_unknowns
from .misfit import Total, no_total, with_priors
from .preconditioner import Rates, precondition
from .variables import Scales, feasible, moved, ones, pulled

# More pairs of a step and its change of gradient gain nothing, except in double precision, where a fit runs to the end.
_PAIRS, _PAIRS_IN_DOUBLE = 6, 30


class Search(NamedTuple):
    best: Fit
    sums: Float[Array, "frames 3"]
    """As in `Total`, at the best."""
    trial: Fit
    line: lbfgs.Search


def begin(fit: Fit, dose: Float[Array, "*shape"], sample: Block, rates: Rates) -> tuple[Search, Scales]:
    """A settled fit as the first trial, and its preconditioner."""
    scales = precondition(fit, dose, sample, rates, fields=True)
    vector = ravel_pytree(ones(fit, fields=True))[0]
    line = lbfgs.begin(vector.size, vector.dtype, _PAIRS_IN_DOUBLE if vector.dtype == jnp.float64 else _PAIRS)
    return Search(fit, no_total(fit).sums, fit, line), scales


def advance(search: Search, total: Total, scales: Scales) -> Search:
    """Take in the trial's total. Steps are counted from the best point, so a field may turn the phase by any angle."""
    trial = search.trial
    prior, gradient = with_priors(trial, total.gradient)
    slopes, unravel = ravel_pytree(pulled(trial, scales, feasible(trial, scales, gradient)))
    line, accepted = lbfgs.advance(search.line, total.sums[:, 0].sum() + prior, slopes)
    best = with_unknowns(trial, select(accepted, unknowns(trial), unknowns(search.best)))
    sums = jnp.where(accepted, total.sums, search.sums)
    return Search(best, sums, with_unknowns(best, moved(best, scales, unravel(line.step))), line)
