"""L-BFGS on all frames, until the misfit stops falling."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics import lbfgs
from ..numerics.control import jit_hastily, pick, repeat, scalar, when
from ..numerics.elementary import epsilon_of
from .estimate import Estimate, misfit_and_gradient
from .scaling import Freedom, measure_scaling
from .state import Fit, Job, Origin
from .variables import moved, pulled, size_of

# Progress is judged over this many passes, since single L-BFGS steps are uneven.
_PATIENCE = 3
# A first step that is far too long may take this many passes to shrink.
_FIRST_TRIES = 8
# At this rate the noise is hundreds of passes away: the rest of the misfit is what the model leaves out.
_HOPELESS = 0.006
# That holds only below this many times the noise. A worse fit may be crossing a plateau, as when a mode is born.
_NEAR_NOISE = 3.0
# Data without noise are fitted until the residual is this power of the rounding unit.
_ROUNDING_POWER = 0.6


class Limits(NamedTuple):
    """When a descent ends."""

    passes: Any
    tolerance: Any
    """When a pass gains less than this share of the misfit."""
    noise_share: Any = 1.0
    """Or less than a small share of what lies above the noise, which is this share of the first misfit."""


class _State(NamedTuple):
    search: lbfgs.Search
    best: Estimate
    recent: tuple[Float[Array, ""], ...]
    first: Float[Array, ""]
    passes: Any


_advance = jax.jit(lbfgs.advance, donate_argnums=0)
_begin = jit_hastily(lbfgs.begin)


def descend(job: Job, fit: Fit, name: str, limits: Limits, origin: Origin, freedom: Freedom | None = None) -> Fit:
    """Lower the misfit, and report each pass under this name."""
    return when(limits.passes > 0, functools.partial(_descend, job, name, limits, origin, freedom or Freedom()), fit)


def _descend(job: Job, name: str, limits: Limits, origin: Origin, freedom: Freedom, fit: Fit) -> Fit:
    geometry, dtype = fit.geometry, fit.geometry.used.dtype
    scaling = measure_scaling(fit, job.frames, freedom)
    priors, never = scaling.priors(fit.prior_weight), np.asarray(np.inf, dtype)
    floor = len(geometry.used) * job.survey.mean.size * epsilon_of(geometry.used) ** (2 * _ROUNDING_POWER)

    def take_pass(state: _State) -> _State:
        trial = moved(state.best, geometry, scaling.scales, state.search.step)
        total = misfit_and_gradient(trial, geometry, fit.likelihood, job.frames)
        search, accepted = _advance(state.search, *pulled(trial, geometry, scaling.scales, total, priors))
        best, value = pick(accepted, trial, state.best), scalar(search.value) + 0
        job.on_pass(name, value, fit._replace(estimate=best), origin)
        first = pick(state.passes == 0, value, state.first)
        return _State(search, best, (*state.recent[1:], value), first, state.passes + 1)

    def goes_on(state: _State) -> Any:
        oldest, value, noise = state.recent[0], state.recent[-1], limits.noise_share * state.first
        with np.errstate(invalid="ignore"):
            hopeless = (value < _NEAR_NOISE * noise) & (oldest - value < _PATIENCE * _HOPELESS * (value - noise))
            falling = (oldest - value > _PATIENCE * limits.tolerance * abs(value)) & (abs(value) > floor)
        seeking = (value == state.first) & (state.passes < _FIRST_TRIES) & (abs(value) > floor)
        return (state.passes == 0) | ((seeking | (falling & ~hopeless)) & (state.passes < limits.passes))

    search = _begin(size_of(fit.estimate, geometry), jnp.dtype(dtype))
    first = _State(search, fit.estimate, (never,) * (_PATIENCE + 1), never, np.int32(0))  # type: ignore[arg-type]
    return fit._replace(estimate=repeat(goes_on, take_pass, first, (limits, scaling)).best)
