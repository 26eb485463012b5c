"""The paper's stages for an open raster whose window is far wider than the lags that are used, as in a 4D-STEM cube.

A round inverts about the last estimate, which completes the lost subspace from it, and synchronises what has changed.
It goes one lag at a time and never holds the band, so neither it nor its gradient needs more than a few objects.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..numerics.elementary import abs2, cis, divide, fast_length, filtered
from .band import Shape, half_lags, shifter, sum_over_lags
from .raster import folded, least_norm, scanned
from .synchronization import laplacian_symbol

_TOLERANCE = 1e-3
# An entry of the band counts half if the scanned windows weigh on it with this share of the greatest weight.
_HALF_TRUSTED = 0.03


class SomeLags(eqx.Module):
    """An open raster's a[s, r], for the short lags."""

    values: Complex[Array, "lags *counts"]
    window: Complex[Array, "*window"]
    window_shape: Shape = eqx.field(static=True)
    """That of a window with just these lags."""
    steps: Shape = eqx.field(static=True)

    @property
    def shape(self) -> Shape:
        sides = zip(self.values.shape[1:], self.steps, self.window.shape, strict=True)
        return tuple(step * fast_length(count + -(-n // step)) for count, step, n in sides)

    def taps(self) -> Callable[[Array], Complex[Array, "*window"]]:
        """The function from a lag r to g_r[m] = conj(w[m]) w[m + r]."""
        ahead = shifter(jnp.pad(self.window, [(0, n) for n in self.window_shape]), self.window_shape)
        return lambda lag: jnp.conj(self.window) * ahead(lag)[*map(slice, self.window.shape)]

    def strengths(self) -> Float[Array, " lags"]:
        """The mean square of each lag's singular values."""
        taps = self.taps()
        return jax.lax.map(lambda lag: abs2(taps(lag)).sum(), half_lags(self.window_shape))


def complete_lags(lags: SomeLags, epsilon: Float[Array, ""], rounds: int) -> Complex[Array, "*shape"]:
    """From a clear object, for data whose lag zero is about 1. So few lags leave a refinement only noise to fit."""
    shape = lags.shape
    taps = lags.taps()
    counts = lags.values.shape[1:]

    def gain_of(values: Array) -> Array:
        return jnp.fft.ifftn(values, shape, norm="forward")

    damping = (epsilon**2 + 1e-5) * folded(abs2(gain_of(abs2(lags.window))), lags.steps).max()
    visited = jnp.zeros(shape, epsilon.dtype).at[scanned(counts, lags.steps)].set(1)
    dose = jnp.abs(filtered(visited, jnp.conj(gain_of(abs2(lags.window) ** 2))))
    dose = dose / dose.max()
    strengths = lags.strengths() / lags.strengths()[0]
    weights = strengths / (strengths + _HALF_TRUSTED)
    laplacian = laplacian_symbol(weights, lags.window_shape, shape)

    def improve(x: Array, _: None) -> tuple[Array, None]:
        ahead = shifter(x, lags.window_shape)

        def pulls(lag: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
            gain = gain_of(taps(lag))
            (values, strength) = item
            model = jnp.fft.ifftn(folded(gain * jnp.fft.fftn(jnp.conj(x) * ahead(lag)), lags.steps))
            response = folded(abs2(gain), lags.steps)
            gaps = (1,) * x.ndim
            missed = values - model[scanned(counts, gaps)]
            change = least_norm(gain, missed, damping, (response, response), gaps, _TOLERANCE)
            change = change * (strength * dose / (strength * dose + _HALF_TRUSTED))
            return jnp.conj(change) * ahead(lag), change * x

        # Near an object of amplitude 1, the phases and the magnitudes that fit a change of the band are convolutions.
        pull = jnp.conj(x) * sum_over_lags(
            jax.checkpoint(pulls, prevent_cse=False), (lags.values, strengths), x, lags.window_shape
        )
        growth = filtered(pull.real, 1 / (4 * weights.sum() - 2 * weights[0] - laplacian)).real
        return x * jnp.exp(jnp.tanh(growth)) * cis(filtered(pull.imag, divide(1, laplacian)).real), None

    return jax.lax.scan(improve, jnp.ones(shape, lags.window.dtype), length=rounds)[0]
