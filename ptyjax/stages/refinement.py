"""Gauss–Newton refinement of the lifted misfit Σ_r ‖gain_r L̂_r(x) − data_r‖², at N log N a step."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..numerics.elementary import abs2, cis, divide, dot, epsilon_of, filtered, squared_frequency
from ..numerics.implicit import Operator, conjugate_gradients
from .band import Shape, half_lags, shifter, sum_over_lags
from .synchronization import difference_symbol

# Each step's linear system is solved loosely: the next step corrects what is left at the same price.
_INNER_TOLERANCE = 0.03
_INNER_STEPS = 40
_HALVINGS = 10


class LiftedMisfit(eqx.Module):
    """½ Σ_r ‖gain_r L̂_r(x) − data_r‖² over the whole band, with L̂ the unitary DFT of a diagonal of x xᴴ.

    With the transfer function as the gain this is, by Parseval, the least-squares misfit of the intensities.
    """

    gain: Inexact[Array, "lags *shape"]
    data: Complex[Array, "lags *shape"]
    window_shape: Shape = eqx.field(static=True)

    def value(self, x: Complex[Array, "*shape"]) -> Float[Array, ""]:
        ahead = shifter(x, self.window_shape)

        def term(item: tuple[Array, Array, Array]) -> Array:
            lag, gain, data = item
            return abs2(gain * _analyse(jnp.conj(x) * ahead(lag)) - data).sum()

        terms = jax.lax.map(term, (half_lags(self.window_shape), self.gain, self.data))
        return terms[0] / 2 + terms[1:].sum()

    def gradient(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """Half of ∂/∂Re x + i ∂/∂Im x."""
        ahead = shifter(x, self.window_shape)

        def terms(lag: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            gain, data = item
            back = _synthesise(jnp.conj(gain) * (gain * _analyse(jnp.conj(x) * ahead(lag)) - data))
            return jnp.conj(back) * ahead(lag), back * x

        return sum_over_lags(terms, (self.gain, self.data), x, self.window_shape)

    def gauss_newton(self, x: Complex[Array, "*shape"]) -> Operator:
        """The derivative of `gradient`, less the term that vanishes with the residual."""
        ahead, weights = shifter(x, self.window_shape), abs2(self.gain)

        def apply(v: Array) -> Array:
            v_ahead = shifter(v, self.window_shape)

            def terms(lag: Array, weight: Array) -> tuple[Array, Array]:
                back = _synthesise(weight * _analyse(jnp.conj(v) * ahead(lag) + jnp.conj(x) * v_ahead(lag)))
                return jnp.conj(back) * ahead(lag), back * x

            return sum_over_lags(terms, weights, x, self.window_shape)

        return apply

    def preconditioner(self, x: Complex[Array, "*shape"]) -> Operator:
        """An approximate inverse of `gauss_newton`, in two parts.

        For a change x·(u + iφ) the matrix is nearly a convolution in u and in φ, which an FFT inverts; that takes care
        of the slow phase modes. Such a change cannot move a dark pixel, so those get their diagonal entry.
        """
        ahead, power = shifter(x, self.window_shape), abs2(x)

        def symbols(lag: Array, gain: Array) -> tuple[Array, Array]:
            spectrum = abs2(_analyse(jnp.conj(x) * ahead(lag)))
            # Σ_ξ weight[ξ ± k] spectrum[ξ] / N, averaged over the two signs.
            overlap = (jnp.fft.fftn(abs2(gain)) * jnp.conj(jnp.fft.fftn(spectrum))).real
            overlap = jnp.abs(jnp.fft.ifftn(overlap).real) / x.size
            difference = difference_symbol(lag, power)
            return overlap * jax.lax.complex(4 - difference, difference), jnp.zeros_like(x)

        def neighbours(lag: Array, gain: Array) -> tuple[Array, Array]:
            weight = abs2(gain).mean()
            return weight * abs2(ahead(lag)), weight * power

        both = sum_over_lags(symbols, self.gain, x, self.window_shape)
        diagonal = sum_over_lags(neighbours, self.gain, power, self.window_shape)
        amplitude_response = divide(1, both.real + 1e-4 * both.real.max())
        phase_response = divide(1, jnp.where(both.imag > 0, both.imag + 1e-13 * both.imag.max(), 0))
        darkness = jnp.clip(1 - divide(power, power.mean()), 0.02, 1)
        pixel_response = divide(darkness, diagonal + 1e-3 * diagonal.mean())

        def apply(g: Array) -> Array:
            relative = jnp.conj(x) * g
            change = jax.lax.complex(
                filtered(relative.real, amplitude_response), filtered(relative.imag, phase_response)
            )
            return x * change + pixel_response * g

        return apply


def _analyse(diagonal: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return jnp.fft.fftn(diagonal, norm="ortho")


def _synthesise(spectrum: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return jnp.fft.ifftn(spectrum, norm="ortho")


def descend(
    misfit: LiftedMisfit, x: Complex[Array, "*shape"], tolerance: Float[Array, ""] | float, steps: int
) -> tuple[Complex[Array, "*shape"], Float[Array, " steps"]]:
    """Take Gauss–Newton steps from `x`. Returns the end, and the misfit after each step (NaN for those not taken).

    Stops when a step promises less than `tolerance` times the misfit of one measurement, or only rounding. At the
    noise level that ratio is the squared distance to the minimum, in standard deviations.
    """
    rounding = epsilon_of(x) ** 2 * abs2(misfit.data).sum() * divide(4, jnp.asarray(len(misfit.data), x.real.dtype))

    def advance(state: tuple) -> tuple:
        x, value, history, step, _ = state
        gradient = misfit.gradient(x)
        direction = conjugate_gradients(
            misfit.gauss_newton(x), -gradient, misfit.preconditioner(x), _INNER_TOLERANCE, _INNER_STEPS
        )
        promise = -dot(gradient, direction)
        x, new_value, moved = _backtrack(misfit, x, direction, value, rounding)
        goes_on = moved & (promise > tolerance * new_value / misfit.data.size + rounding)
        return x, new_value, history.at[step].set(new_value), step + 1, goes_on

    state = (x, misfit.value(x), jnp.full(steps, jnp.nan, x.real.dtype), 0, True)
    x, _, history, *_ = jax.lax.while_loop(lambda s: s[4] & (s[3] < steps), advance, state)
    return x, history


def _backtrack(
    misfit: LiftedMisfit, x: Array, direction: Array, value: Array, rounding: Array
) -> tuple[Complex[Array, "*shape"], Float[Array, ""], Array]:
    """Halve a step until the misfit does not rise. Its smooth phase part acts as a rotation, so it may be large."""
    reach = max(misfit.window_shape) / 2
    blur = jnp.exp(-2 * np.pi**2 * reach**2 * squared_frequency(x.shape, x.real.dtype))
    local = filtered(jnp.conj(x) * direction * -1j, blur).real
    power = filtered(abs2(x), blur)
    turn = divide(local, jnp.abs(power) + 1e-6 * power.mean())
    rest = direction - 1j * x * turn
    # Near the minimum the misfit's own rounding hides the gain of a good step.
    ceiling = value * (1 + 30 * epsilon_of(x)) + 4 * jnp.sqrt(value * rounding / math.prod(x.shape))

    def attempt(state: tuple) -> tuple:
        length = 0.5 ** state[2].astype(value.dtype)
        trial = (x + length * rest) * cis(length * turn)
        return trial, misfit.value(trial), state[2] + 1

    state = (x, jnp.full_like(value, jnp.inf), jnp.zeros((), int))
    trial, new_value, _ = jax.lax.while_loop(lambda s: ~(s[1] <= ceiling) & (s[2] < _HALVINGS), attempt, state)
    moved = new_value <= ceiling
    return jnp.where(moved, trial, x), jnp.where(moved, new_value, value), moved
