"""The paper's subspace completion: lost Fourier coefficients from the quadratic relation between two diagonals."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..numerics.elementary import abs2, cis, divide, epsilon_of, peak_of, phasor, plane_wave_phase, sqrt
from .band import Band, shifter
from .inversion import Inverse

# A diagonal's lost coefficients are solved for one after another. Past this many, every 16th shares a turn, which keeps
# the cost at N log N and changes the error by a few per cent at most.
_TURNS = 16


@eqx.filter_jit
def complete(inverse: Inverse) -> Band:
    """Steps 2 to 4 of Algorithm 2: fill in the lost coefficients of every diagonal.

    Exact when one diagonal is whole and no other lacks more than one coefficient (Theorem 2). Beyond that it is the
    paper's heuristic: each lost coefficient in turn is solved for with those still unknown taken as zero.
    On an open or strided raster no diagonal is whole, and it is `complete_general`.
    """
    if inverse._raster is not None:
        return inverse._raster.completed()
    scale = peak_of(inverse.band.diagonals)
    band = inverse.band.with_diagonals(inverse.band.diagonals * (1 / scale))
    lags = jnp.asarray(inverse.band.lags)
    index = _reference(inverse)
    reference = band.diagonals[index]
    reference_ahead = shifter(reference, band.window_shape)

    def complete_one(diagonal: Array, known: Array, lag: Array) -> Array:
        target = reference * jnp.conj(reference_ahead(lag))
        # Beside one bright pixel a diagonal is tiny, and the equations hold its fourth power.
        size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(diagonal).max(), jnp.sqrt(jnp.abs(target).max())))
        size = size.clip(epsilon_of(size))
        diagonal = diagonal * (1 / size)
        target = target * (1 / size**2)
        turn_of = ((jnp.cumsum(known < 1) - 1) % _TURNS).reshape(known.shape)

        def take_turn(diagonal: Array, turn: Array) -> tuple[Array, None]:
            solved = _solve_each_coefficient(diagonal, target, lags[index], band.window_shape)
            return diagonal + jnp.fft.ifftn(jnp.where(turn_of == turn, (1 - known) * solved, 0), norm="forward"), None

        return size * jax.lax.scan(jax.checkpoint(take_turn), diagonal, jnp.arange(_TURNS))[0]

    diagonals = jax.vmap(complete_one)(band.diagonals, inverse.known, lags)
    diagonals = diagonals.at[index].set(reference)  # Its relation with itself says nothing.
    return band.with_diagonals(scale * diagonals.at[0].set(diagonals[0].real))


def _reference(inverse: Inverse) -> Int[Array, ""]:
    """The diagonal that has lost the fewest coefficients and, among those, amplifies noise the least."""
    axes = tuple(range(1, inverse.known.ndim))
    kept = inverse.known > 0.5
    lost = jnp.sum(~kept, axes)
    gain = jnp.sum(divide(1, jnp.where(kept, inverse.singular_values, 0) ** 2), axes)
    return jnp.argmin(jnp.where(lost == lost.min(), gain, jnp.inf))


def _solve_each_coefficient(
    diagonal: Complex[Array, "*shape"],
    target: Complex[Array, "*shape"],
    lag: Int[Array, " axes"],
    window_shape: tuple[int, ...],
) -> Complex[Array, "*shape"]:
    """For every frequency q, the coefficient of e_q in L that, changed alone, best gives L conj(L[· + lag]) = target.

    Adding t·e_q to L, with e_q[j] = exp(2πi q j / d), adds t A + conj(t) B + |t|² const to the product, where
    A = e_q conj(L[· + lag]) and B = conj(e_q[· + lag]) L. Removing the mean drops the quadratic term, as the paper does
    by skipping frequency zero. The normal equations of what is left read a t + b conj(t) = h, and FFTs give a, b and
    h for all q at once.
    """
    ahead = shifter(diagonal, window_shape)(lag)
    misfit = target - diagonal * jnp.conj(ahead)
    misfit = misfit - misfit.mean()
    delay = cis(-plane_wave_phase(lag, diagonal.shape, diagonal.real.dtype))

    def analyse(values: Array) -> Array:
        return jnp.fft.fftn(values, norm="forward")

    own = analyse(diagonal)
    energy = abs2(diagonal).mean()
    doubled = np.ix_(*(2 * np.arange(d) % d for d in diagonal.shape))
    a = 2 * (energy - abs2(own))
    b = 2 * (delay * analyse(diagonal * ahead)[doubled] - own**2)
    h = analyse(misfit * ahead) + delay * analyse(jnp.conj(misfit) * diagonal)
    return own + _least_norm_solution(a, b, h, epsilon_of(a) ** 0.5 * energy)


def _least_norm_solution(
    a: Float[Array, "*shape"], b: Complex[Array, "*shape"], h: Complex[Array, "*shape"], negligible: Float[Array, ""]
) -> Complex[Array, "*shape"]:
    """Solve a t + b conj(t) = h, a real 2 × 2 system with eigenvalues a ± |b|.

    Constant and period-2 objects make the smaller one vanish; then only the part along the larger is kept.
    """
    size = sqrt(abs2(b))
    regular = a - size > negligible
    whole = (h - divide(b, a) * jnp.conj(h)) * divide(1, jnp.where(regular, a - divide(abs2(b), a), 0))
    partial = (h + phasor(b) * jnp.conj(h)) * divide(0.5, jnp.where(a + size > negligible, a + size, 0))
    return jnp.where(regular, whole, partial)
