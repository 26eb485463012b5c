"""Newton refinement of the lifted misfit Σ_r ‖gain_r L̂_r(x) − data_r‖², at N log N a step."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..numerics.elementary import (
    abs2,
    cis,
    divide,
    dot,
    epsilon_of,
    filtered,
    plane_wave_phase,
    select,
    squared_frequency,
)
from ..numerics.implicit import conjugate_gradients, stationary
from .band import half_lags
from .misfit import LiftedMisfit
from .raster_misfit import RasterMisfit

Misfit = LiftedMisfit | RasterMisfit

_MOST_STEPS = 60
# Each step's linear system is solved loosely: the next step corrects what is left at the same price.
_INNER_TOLERANCE = 0.03
_INNER_STEPS = 40
_SHORTEST = 1e-3
# Newton steps begin when the squared distance to the minimum is this share of the noise's own.
_NEAR = 0.1
# The last step is this many rounding units long, in standard deviations: 0.1 in single precision. In double precision
# it is short enough for finite differences.
_CLOSE = 1e6
# Storing x and its transforms alone moves the misfit by about a third of this many rounding units.
_ROUNDINGS = 1.5
# Noise strains a true minimum by a few hundredths of a turn.
_STRAINED = 0.12
_ATTEMPTS = 4


class _Descent(NamedTuple):
    x: Complex[Array, "*shape"]
    history: Float[Array, " steps"]
    step: Int[Array, ""] | int
    near: Bool[Array, ""] | bool
    goes_on: Bool[Array, ""] | bool


def refine(misfit: Misfit, start: Complex[Array, "*shape"]) -> tuple[Complex[Array, "*shape"], Array]:
    """The minimiser near `start`, with an implicit derivative, and the misfit after each step (NaN if not taken).

    On a ring, a phase that winds once too often is a local minimum that no small step leaves. So a minimum that is
    under strain is unwound by one turn and refined again, and the better of the two is kept.
    """
    fixed, start = jax.lax.stop_gradient((misfit, start))

    def attempt(state: tuple) -> tuple:
        best, best_history, start, _, count = state
        x, history = descend(fixed, start)
        better = ~(jnp.nanmin(history) >= jnp.nanmin(best_history))
        strain = _strain(fixed, x)
        turns = jnp.where(jnp.abs(strain) > _STRAINED, jnp.sign(strain), 0)
        unwound = x * cis(plane_wave_phase(turns, x.shape, turns.dtype))
        return *select(better, (x, history), (best, best_history)), unwound, better & turns.any(), count + 1

    state = (start, jnp.full(_MOST_STEPS, jnp.nan, start.real.dtype), start, True, 0)
    x, history, *_ = jax.lax.while_loop(lambda s: s[3] & (s[4] < _ATTEMPTS), attempt, state)
    return stationary(misfit, x), history


def _strain(misfit: Misfit, x: Complex[Array, "*shape"]) -> Float[Array, " axes"]:
    """How many turns of phase along each axis the data would add to x, if the ring could be cut open."""
    model, data = misfit.model_and_data(x)
    lags = half_lags(misfit.window_shape)
    axes = tuple(range(1, model.ndim))
    torque = jnp.sum((jnp.conj(model) * data).imag, axes)
    stiffness = jnp.sum(abs2(model), axes)
    derivative = divide(jnp.sum(lags.T * torque, axis=1), jnp.sum(lags.T**2 * stiffness, axis=1))
    return derivative * jnp.asarray(x.shape, derivative.dtype) / (2 * np.pi)


def descend(misfit: Misfit, x: Complex[Array, "*shape"]) -> tuple[Complex[Array, "*shape"], Array]:
    """Take Gauss–Newton steps until the minimum is within the noise, and Newton steps from there.

    The gain that a step promises, over the misfit of one coefficient, is the squared distance to the minimum in
    standard deviations. The steps stop when that is small, or when the gain is only rounding.
    """
    eps = epsilon_of(x)
    responses = misfit.responses(x)
    rounding = eps**2 * misfit.data_energy()

    def advance(state: _Descent) -> _Descent:
        x = state.x
        value, gradient, hessian, rise_to = misfit.expand(x, state.near)
        direction = conjugate_gradients(
            hessian, -gradient, misfit.preconditioner(x, responses), _INNER_TOLERANCE, _INNER_STEPS
        )
        promise = -dot(gradient, direction)
        unit = value / misfit.size
        x, rise = _backtrack(rise_to, x, direction, max(misfit.window_shape) / 2, 4 * jnp.sqrt(unit * rounding))
        far = promise > (_CLOSE * eps) ** 2 * unit + _ROUNDINGS * rounding
        # Newton's matrix may be indefinite. Then its step fails, and a Gauss–Newton step comes next.
        failed = (rise == 0) | (promise <= 0)
        goes_on = jnp.where(failed, state.near, far)
        history = state.history.at[state.step].set(jnp.maximum(value + rise, 0))
        return _Descent(x, history, state.step + 1, ~failed & (promise < _NEAR * x.size * unit), goes_on)

    state = _Descent(x, jnp.full(_MOST_STEPS, jnp.nan, x.real.dtype), 0, False, True)
    return jax.lax.while_loop(lambda s: s.goes_on & (s.step < _MOST_STEPS), advance, state)[:2]


def _backtrack(
    rise_to: Callable[[Array], Array], x: Array, direction: Array, reach: float, slack: Array
) -> tuple[Complex[Array, "*shape"], Float[Array, ""]]:
    """Halve a step until the misfit does not rise. Its smooth phase part acts as a rotation, so it may be large."""
    blur = jnp.exp(-2 * np.pi**2 * reach**2 * squared_frequency(x.shape, x.real.dtype))
    power = filtered(abs2(x), blur)
    turn = divide(filtered((jnp.conj(x) * direction).imag, blur), jnp.abs(power) + 1e-6 * power.mean())
    rest = direction - 1j * x * turn

    def attempt(state: tuple) -> tuple:
        length = state[2]
        trial = (x + length * rest) * cis(length * turn)
        return trial, rise_to(trial), length / 2

    state = (x, jnp.full_like(slack, jnp.inf), jnp.ones_like(slack))
    trial, rise, _ = jax.lax.while_loop(lambda s: ~(s[1] <= slack) & (s[2] > _SHORTEST), attempt, state)
    return select(rise <= slack, (trial, rise), (x, 0))
