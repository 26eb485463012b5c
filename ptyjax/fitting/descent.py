"""One stage of a fit: L-BFGS until the misfit stops falling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..numerics import lbfgs
from ..numerics.elementary import is_concrete
from .estimate import Geometry, Unknowns, extended, misfit_and_gradient, zero_gradient
from .frames import Frames
from .likelihood import Likelihood
from .variables import Chart, Freedom, make_chart

# Progress is judged over this many passes, since single L-BFGS steps are uneven.
_PATIENCE = 4
# At this rate the noise is hundreds of passes away: the rest of the misfit is what the model leaves out.
_HOPELESS = 0.006
# That holds only below this many times the noise. A worse fit may be crossing a plateau, as when a mode is born.
_NEAR_NOISE = 3.0


class Limits(NamedTuple):
    """When a stage ends."""

    passes: Any
    tolerance: Any
    """When a pass gains less than this share of the misfit."""
    noise_share: Any = 1.0
    """Or less than a small share of what lies above the noise, which is this share of the first misfit."""


class _State(NamedTuple):
    search: lbfgs.Search
    trial: Unknowns
    recent: Float[Array, " patience"]
    first: Float[Array, ""]
    passes: Int[Array, ""]
    goes_on: Bool[Array, ""]


def descend(
    unknowns: Unknowns,
    geometry: Geometry,
    frames: Frames,
    likelihood: Likelihood,
    freedom: Freedom,
    limits: Limits,
    on_pass: Callable[[float, Callable[[], Unknowns]], None],
) -> Unknowns:
    """Lower the misfit.

    Outside `jax.jit`, `on_pass` gets the misfit, and a function that gives the best unknowns so far.
    """
    chart = make_chart(unknowns, geometry, likelihood, freedom)
    bounds = jnp.asarray(limits, unknowns.background.dtype)
    state, zero = _begin(chart, geometry, bounds)

    def take_pass(state: _State) -> _State:
        value, gradient = misfit_and_gradient(state.trial, geometry, likelihood, frames, zero)
        state = _advance((chart, geometry, bounds, value, gradient), state)
        if is_concrete(state):
            point = jnp.copy(state.search.point)  # The state's own arrays are given up to the next pass.
            on_pass(float(state.search.value), lambda: _end(chart, point))
        return state

    return _end(chart, lbfgs.repeat(lambda state: state.goes_on, take_pass, state, frames).search.point)


@eqx.filter_jit
def _begin(chart: Chart, geometry: Geometry, limits: Array) -> tuple[_State, tuple[Array, Unknowns]]:
    search, trial = lbfgs.begin(chart.zero()), extended(chart.centre, geometry)
    recent = jnp.full(_PATIENCE, search.value)
    return _State(search, trial, recent, search.value, jnp.zeros((), jnp.int32), limits[0] > 0), zero_gradient(trial)


@eqx.filter_jit(donate="all-except-first")
def _advance(inputs: tuple[Chart, Geometry, Array, Array, Unknowns], state: _State) -> _State:
    chart, geometry, (most_passes, tolerance, noise_share), value, gradient = inputs

    def place(vector: Array) -> Unknowns:
        return extended(chart(vector), geometry)

    search, _ = lbfgs.advance(state.search, value, jax.vjp(place, state.search.trial)[1](gradient)[0])
    first = jnp.where(state.passes == 0, search.value, state.first)
    excess = jnp.where(search.value < _NEAR_NOISE * noise_share * first, search.value - noise_share * first, 0)
    least = jnp.maximum(tolerance * search.value, _HOPELESS * excess)
    falling = state.recent[0] - search.value > _PATIENCE * least
    recent, passes = jnp.append(state.recent[1:], search.value), state.passes + 1
    return _State(search, place(search.trial), recent, first, passes, falling & (passes < most_passes))


@eqx.filter_jit
def _end(chart: Chart, point: Float[Array, " n"]) -> Unknowns:
    return chart(point)
