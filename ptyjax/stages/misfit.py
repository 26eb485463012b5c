"""The lifted misfit Σ_r ‖gain_r L̂_r(x) − data_r‖², with its derivatives and a preconditioner, at N log N each."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from ..numerics.elementary import abs2, divide, dot, filtered, phasor
from ..numerics.implicit import Operator
from .band import Band, Shape, energy, from_spectra, half_lags, lift, shifter, sum_over_lags, to_spectra
from .synchronization import difference_symbol

# The preconditioner takes no mode to be softer than this share of the mean, apart from the rotations.
_FLOOR = 1e-3
# A long line is filtered in overlapping pieces of this many windows, which stay in cache where one long FFT would not.
_PIECE = 32
_LONG_LINE = 2**13


class Expansion(NamedTuple):
    """A misfit about one object: what a step of the refinement needs."""

    value: Float[Array, ""]
    gradient: Complex[Array, "*shape"]
    hessian: Operator
    rise: Callable[[Array], Float[Array, ""]]
    """The misfit at another object less `value`."""


class LiftedMisfit(eqx.Module):
    """½ Σ_r ‖gain_r L̂_r(x) − data_r‖² over the whole band, with L̂ the unitary DFT of a diagonal of x xᴴ.

    With the transfer function as the gain this is, by Parseval, the least-squares misfit of the intensities.
    """

    gain: Inexact[Array, "lags *shape"]
    data: Complex[Array, "lags *shape"]
    window_shape: Shape = eqx.field(static=True)
    local: bool = eqx.field(static=True, default=False)
    """Whether the gain is a whole transfer function, and so stands for a filter as short as the window."""

    @property
    def size(self) -> int:
        """How many complex numbers are fitted."""
        return self.data.size

    def data_energy(self) -> Float[Array, ""]:
        """Twice the misfit of a zero object."""
        return energy(self.data)

    def model_and_data(self, x: Complex[Array, "*shape"]) -> tuple[Complex[Array, "lags *shape"], ...]:
        """What x predicts for each lag, and what was measured."""
        return self.residual(x) + self.data, self.data

    def expand(self, x: Complex[Array, "*shape"], newton: Bool[Array, ""] | bool) -> Expansion:
        """The misfit about x, with Newton's matrix or with Gauss–Newton's."""
        residual = self.residual(x)
        pull = from_spectra(jnp.conj(self.gain) * residual)
        return Expansion(
            energy(residual) / 2,
            Band(pull, self.window_shape).apply(x),
            self.hessian(x, jnp.where(newton, pull, 0)),
            lambda trial: self.rise(x, trial, residual),
        )

    def residual(self, x: Complex[Array, "*shape"]) -> Complex[Array, "lags *shape"]:
        """gain · L̂(x) − data."""
        return self.gain * to_spectra(lift(x, self.window_shape).diagonals) - self.data

    def gradient(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """Half of ∂/∂Re x + i ∂/∂Im x."""
        ahead = shifter(x, self.window_shape)

        def terms(lag: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            gain, data = item
            back = _synthesise(jnp.conj(gain) * (gain * _analyse(jnp.conj(x) * ahead(lag)) - data))
            return jnp.conj(back) * ahead(lag), back * x

        return sum_over_lags(terms, (self.gain, self.data), x, self.window_shape)

    def hessian(self, x: Complex[Array, "*shape"], pull: Complex[Array, "lags *shape"]) -> Operator:
        """The derivative of `gradient`, given pull = conj(gain)·residual as diagonals. Zero gives Gauss–Newton."""
        ahead = shifter(x, self.window_shape)
        (weights, weigh) = self._weighting()

        def apply(v: Array) -> Array:
            v_ahead = shifter(v, self.window_shape)

            def terms(lag: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
                weight, pulled = item
                back = weigh(weight, jnp.conj(v) * ahead(lag) + jnp.conj(x) * v_ahead(lag))
                return jnp.conj(back) * ahead(lag) + jnp.conj(pulled) * v_ahead(lag), back * x + pulled * v

            return sum_over_lags(terms, (weights, pull), x, self.window_shape)

        return apply

    def _weighting(self) -> tuple[Array, Callable[[Array, Array], Array]]:
        """Each lag's weights, and the function that filters a diagonal by |gain|² with them."""
        weights = abs2(self.gain)
        length = self.gain[0].size
        reach = self.window_shape[0]
        piece = _PIECE * reach
        if not self.local or len(self.window_shape) > 1 or length < max(_LONG_LINE, 4 * piece):
            return weights, lambda weight, diagonal: _synthesise(weight * _analyse(diagonal))

        taps = jnp.roll(jnp.fft.ifft(weights), reach, axis=1)[:, : 2 * reach]
        hop = piece - 2 * reach

        def weigh(weight: Array, diagonal: Array) -> Array:
            padded = jnp.pad(diagonal, (reach, -length % hop + hop - reach), "wrap").reshape(-1, hop)
            pieces = jnp.hstack([padded[:-1], padded[1:, : 2 * reach]])
            return jnp.fft.ifft(weight * jnp.fft.fft(pieces))[:, 2 * reach :].ravel()[:length]

        return jnp.fft.fft(taps, piece), weigh

    def rise(self, x: Array, trial: Array, residual: Complex[Array, "lags *shape"]) -> Float[Array, ""]:
        """The misfit at `trial` less that at `x`, without subtracting two large sums."""
        ahead = shifter(x, self.window_shape)
        trial_ahead = shifter(trial, self.window_shape)

        def term(item: tuple[Array, Array, Array]) -> Array:
            lag, gain, before = item
            change = gain * _analyse(jnp.conj(trial) * trial_ahead(lag) - jnp.conj(x) * ahead(lag))
            return dot(change, change + 2 * before)

        terms = jax.lax.map(term, (half_lags(self.window_shape), self.gain, residual))
        return terms[0] / 2 + terms[1:].sum()

    def preconditioner(
        self, x: Complex[Array, "*shape"], responses: Float[Array, "3 *shape"] | None = None
    ) -> Operator:
        """An approximate inverse of the Gauss–Newton matrix, in two parts.

        Scaled by its diagonal and turned by the phases of x, the matrix is nearly one convolution for amplitudes and
        another for phases, and an FFT inverts those. The scaling bends the slowest modes, which are smooth rotations
        x·iφ, so they get a convolution of their own.
        """
        return precondition(x, self._basis(x), self.responses(x) if responses is None else responses)

    def rough_inverse_trace(self, x: Complex[Array, "*shape"]) -> Float[Array, ""]:
        """The trace of the preconditioner, which stands in for the inverse of the Gauss–Newton matrix."""
        amplitude, phase, rotation = self.responses(x).mean(range(1, x.ndim + 1))
        return (amplitude + phase) * abs2(self._basis(x)).sum() + rotation * abs2(x).sum()

    def _basis(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        ahead = shifter(x, self.window_shape)
        power = abs2(x)

        def neighbours(lag: Array, gain: Array) -> tuple[Array, Array]:
            weight = abs2(gain).mean()
            return weight * abs2(ahead(lag)), weight * power

        diagonal = sum_over_lags(neighbours, self.gain, power, self.window_shape)
        return phasor(x) * divide(1, jnp.sqrt(diagonal + 1e-3 * diagonal.mean()))

    def responses(self, x: Complex[Array, "*shape"]) -> Float[Array, "3 *shape"]:
        """The preconditioner's three convolutions. They change little with x, so one set serves many steps."""
        ahead = shifter(x, self.window_shape)
        power = abs2(x)
        basis = self._basis(x)
        basis_ahead = shifter(basis, self.window_shape)

        def add_symbols(sums: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            lag, gain = item
            here = jnp.conj(basis) * ahead(lag)
            there = jnp.conj(x) * basis_ahead(lag)
            parts = jnp.stack([(here + there) / 2, (there - here) / 2, jnp.conj(x) * ahead(lag)])
            # Σ_ξ |gain[ξ ± k]|² |part^[ξ]|² / N, averaged over the two signs.
            overlaps = (_analyse(abs2(gain)) * jnp.conj(to_spectra(abs2(to_spectra(parts))))).real
            even, uneven, plain = jnp.abs(from_spectra(overlaps).real) * jnp.where(lag.any(), 1, 0.5) / x.size**0.5
            apart = difference_symbol(lag, power)
            together = 4 - apart
            return sums + jnp.stack(
                [even * together + uneven * apart, even * apart, uneven * together, plain * apart]
            ), None

        zero = jnp.zeros((4, *x.shape), power.dtype)
        lags = jnp.asarray(half_lags(self.window_shape))
        (amplitude, phase, bend, rotation), _ = jax.lax.scan(add_symbols, zero, (lags, self.gain))
        amplitude_response = divide(1, amplitude + _FLOOR * amplitude.mean())
        bend = bend + _FLOOR * phase.mean()
        phase_response = divide(1, phase + bend)
        rotation_response = (bend * phase_response) ** 2 * divide(1, rotation + 1e-13 * rotation.max()) * (rotation > 0)
        return jnp.stack([amplitude_response, phase_response, rotation_response])


def precondition(
    x: Complex[Array, "*shape"], basis: Complex[Array, "*shape"], responses: Float[Array, "3 *shape"]
) -> Operator:
    """Filter the amplitudes and the phases in units of `basis`, and the rotations of x, each with its response."""

    def apply(g: Array) -> Array:
        scaled = jnp.conj(basis) * g
        parts = jnp.stack([scaled.real, scaled.imag, (jnp.conj(x) * g).imag])
        amplitude, phase, rotation = jax.vmap(filtered)(parts, responses)
        return basis * jax.lax.complex(amplitude, phase) + 1j * x * rotation

    return apply


def _analyse(diagonal: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return jnp.fft.fftn(diagonal, norm="ortho")


def _synthesise(spectrum: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return jnp.fft.ifftn(spectrum, norm="ortho")
