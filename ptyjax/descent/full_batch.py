"""L-BFGS on all frames. Each pass takes the gradient at a trial, and gives the next trial."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..numerics import lbfgs
from ..numerics.elementary import select
from .fields import with_fields
from .fit import Fit, unknowns, with_unknowns
from .misfit import Total, no_total, with_priors
from .variables import Scales, feasible, moved, ones, pulled

# More pairs of a step and its change of gradient gain nothing, except in double precision, where a fit runs to the end.
_PAIRS, _PAIRS_IN_DOUBLE = 6, 30


class Search(NamedTuple):
    best: Fit
    sums: Float[Array, "frames 3"]
    """As in `Total`, at the best."""
    trial: Fit


def begin(fit: Fit, *preconditioned: Any) -> tuple[lbfgs.Line, Search, Scales]:
    """The fit as the first trial. The arguments are those of `with_fields`."""
    vector = ravel_pytree(ones(fit, fields=True))[0]
    line = lbfgs.begin(vector.size, vector.dtype, _PAIRS_IN_DOUBLE if vector.dtype == jnp.float64 else _PAIRS)
    return line, Search(fit, no_total(fit).sums, fit), with_fields(fit, *preconditioned)


def advance(line: lbfgs.Line, search: Search, total: Total, scales: Scales) -> tuple[lbfgs.Line, Search]:
    """Take in the trial's total. Steps are counted from the best point, so a field may turn the phase by any angle."""
    trial = search.trial
    prior, gradient = with_priors(trial, total.gradient)
    slopes, unravel = ravel_pytree(pulled(trial, scales, feasible(trial, scales, gradient)))
    line, accepted = lbfgs.advance(line, total.sums[:, 0].sum() + prior, slopes)
    best = with_unknowns(trial, select(accepted, unknowns(trial), unknowns(search.best)))
    sums = jnp.where(accepted, total.sums, search.sums)
    return line, Search(best, sums, with_unknowns(best, moved(best, scales, unravel(line.step))))
