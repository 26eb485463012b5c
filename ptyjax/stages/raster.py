"""The inverse and the completion for a raster that is open or has a stride.

The lifted model still holds at the shifts that were scanned. But a stride folds coefficients together and a border
leaves some unseen, so dividing by singular values becomes a least-norm solve, and no diagonal is ever whole.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..numerics.elementary import abs2, divide
from .band import Band, Shape, from_spectra, lift, to_spectra
from .general_completion import nearest_object
from .inversion import autocorrelations, transfer_function
from .misfit import LiftedMisfit
from .refinement import refine

_ROUNDS = 8
_SOLVER_STEPS = 25


def raster_misfit(
    y: Float[Array, "*counts_and_detector"], window: Complex[Array, "*window"], steps: Shape, shape: Shape
) -> LiftedMisfit:
    """The lifted misfit of a raster's frames. Taken as cyclic, an open object has no scanned patch that wraps."""
    correlations, _ = autocorrelations(y, window.shape)
    scanned = tuple(slice(0, count * step, step) for count, step in zip(y.shape, steps, strict=False))
    data = jnp.zeros((len(correlations), *shape), window.dtype).at[:, *scanned].set(correlations)
    sampled = jnp.zeros(shape, y.dtype).at[scanned].set(1)
    return LiftedMisfit(transfer_function(window, shape), to_spectra(data), window.shape, sampled=sampled)


def invert_raster(
    misfit: LiftedMisfit, steps: Shape, epsilon: Float[Array, ""], x: Complex[Array, "*shape"]
) -> Complex[Array, "*shape"]:
    """The object nearest to the band that explains the frames with the least change from the band of `x`.

    With A for the window's filter at the scanned shifts, the change is Aᴴ (A Aᴴ + ε²)⁻¹ times the residual.
    """
    gain, sampled, axes = misfit.gain, misfit.sampled, range(1, x.ndim + 1)
    assert sampled is not None
    # Away from the border, A Aᴴ is the mean of |z|² over each group of frequencies that the stride folds together.
    comb = jnp.zeros_like(sampled).at[tuple(slice(None, None, step) for step in steps)].set(1)
    folded = jnp.abs(jax.vmap(lambda s: jnp.fft.fftn(comb * jnp.fft.ifftn(s)))(abs2(gain)))
    damping = (epsilon**2 + 1e-5) * folded.max()

    def filtered(response: Array, values: Array) -> Array:
        return sampled * from_spectra(response * to_spectra(values))

    weights, _ = jax.scipy.sparse.linalg.cg(
        lambda v: filtered(abs2(gain), v) + damping * v,
        -from_spectra(misfit.residual(x)),
        M=lambda v: filtered(1 / (folded + damping), v),
        maxiter=_SOLVER_STEPS,
    )
    band = lift(x, misfit.window_shape).diagonals + from_spectra(jnp.conj(gain) * to_spectra(weights))
    # An entry is trusted as far as the scanned windows weigh on it.
    taps = abs2(jnp.fft.fftn(gain, axes=axes, norm="forward"))
    trust = jnp.abs(jnp.fft.ifftn(jnp.fft.fftn(taps, axes=axes) * jnp.fft.fftn(sampled), axes=axes))
    trust = divide(trust, trust + 0.03 * trust.max())
    return nearest_object(Band(band, misfit.window_shape), trust)


def complete_raster(
    misfit: LiftedMisfit, steps: Shape, epsilon: Float[Array, ""]
) -> tuple[Complex[Array, "*shape"], Float[Array, " steps"]]:
    """General completion: invert about the last estimate several times, then refine."""
    fixed, epsilon = jax.lax.stop_gradient((misfit, epsilon))
    zero = jnp.zeros_like(fixed.data[0])
    start, _ = jax.lax.scan(lambda x, _: (invert_raster(fixed, steps, epsilon, x), None), zero, length=_ROUNDS)
    return refine(misfit, start)
