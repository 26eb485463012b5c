"""The inverse and the completion for a raster that is open or has a stride.

The lifted model still holds at the shifts that were scanned. But a stride folds coefficients together and a border
leaves some unseen, so dividing by singular values becomes a least-norm solve, and no diagonal is ever whole.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..numerics.elementary import abs2, divide, fast_length
from .band import Band, Shape, lift
from .general_completion import nearest_object
from .inversion import Inverse, gate, relative_singular_values, support_of, transfer_function
from .raster_misfit import RasterMisfit, raster_misfit
from .refinement import refine

DAMPING = 0.03
"""In completion ε only damps the rounds that lead to the refinement, so this one value serves at any noise."""
_ROUNDS = 8
_SOLVER_STEPS = 60
# A round's solve is loose, because the next round corrects what it leaves.
_TOLERANCE = 1e-5
_ROUND_TOLERANCE = 0.03


class RasterInverse(eqx.Module):
    """Aᴴ (A Aᴴ + ε²)⁻¹ for each lag, with A the window's filter at the scanned shifts.

    The shifts are the first points of a cyclic lattice, on which A Aᴴ is a convolution. Its response is the mean of
    |z|² over each group of frequencies that the stride folds together, so the solve needs only the lattice's FFTs.
    """

    gain: Complex[Array, "lags *grid"]
    """The transfer function on a grid that holds the object and is a whole number of strides long."""
    damping: Float[Array, ""]
    trust: Float[Array, "lags *shape"]
    """From 0 to 1, how far the scanned windows weigh on each entry of the band."""
    strides: Shape = eqx.field(static=True)
    """The pixels from one point of the lattice to the next."""
    gaps: Shape = eqx.field(static=True)
    """The points from one shift to the next: 1, unless the raster wraps and its step does not divide the period."""

    def __init__(self, misfit: RasterMisfit, epsilon: Float[Array, ""]) -> None:
        sides = list(zip(misfit.shape, misfit.steps, misfit.wraps, strict=True))
        self.strides = tuple(1 if wraps and d % step else step for d, step, wraps in sides)
        self.gaps = tuple(step // stride for step, stride in zip(misfit.steps, self.strides, strict=True))
        grid = tuple(d if wraps else step * fast_length(-(-d // step)) for d, step, wraps in sides)
        self.gain = transfer_function(misfit.window, grid, misfit.window_shape)
        self.damping = (epsilon**2 + 1e-5) * self._responses(self.gain[0])[1].max()

        axes = range(1, self.gain.ndim)
        taps = abs2(jnp.fft.fftn(self.gain, axes=axes, norm="forward"))
        sampled = jnp.zeros(grid, taps.dtype).at[scanned(misfit.counts, misfit.steps)].set(1)
        trust = jnp.abs(jnp.fft.ifftn(jnp.fft.fftn(taps, axes=axes) * jnp.fft.fftn(sampled), axes=axes))
        self.trust = divide(trust, trust + 0.03 * trust.max())[:, *map(slice, misfit.shape)]

    def apply(self, values: Complex[Array, "lags *counts"], tolerance: float) -> Complex[Array, "lags *shape"]:
        """The diagonals of least norm that give these a[s, r]. Each lag stops on its own, and most need few steps."""

        def solve(item: tuple[Array, Array]) -> Array:
            diagonal = least_norm(*item, self.damping, self._responses(item[0]), self.gaps, tolerance)
            return diagonal[*map(slice, self.trust.shape[1:])]

        return jax.lax.map(jax.checkpoint(solve), (self.gain, values))

    def _responses(self, gain: Complex[Array, "*grid"]) -> tuple[Float[Array, "*lattice"], Float[Array, "*lattice"]]:
        """The response of A Aᴴ on the lattice, and on its scanned points away from the border."""
        exact = folded(abs2(gain), self.strides)
        if math.prod(self.gaps) == 1:
            return exact, exact
        comb = np.zeros(exact.shape, gain.dtype)
        comb[tuple(slice(None, None, gap) for gap in self.gaps)] = 1
        return exact, jnp.abs(jnp.fft.fftn(comb * jnp.fft.ifftn(exact)))


def folded(spectrum: Inexact[Array, "*grid"], strides: Shape) -> Inexact[Array, "*lattice"]:
    """The mean over each group of frequencies that the strides fold together."""
    groups = [n for d, stride in zip(spectrum.shape, strides, strict=True) for n in (stride, d // stride)]
    return spectrum.reshape(groups).mean(range(0, len(groups), 2))


def least_norm(
    gain: Complex[Array, "*grid"],
    values: Complex[Array, "*counts"],
    damping: Float[Array, ""],
    responses: tuple[Float[Array, "*lattice"], Float[Array, "*lattice"]],
    gaps: Shape,
    tolerance: float,
) -> Complex[Array, "*grid"]:
    """The diagonal of least norm that gives one lag's values. Its derivative is one more solve."""
    (exact, rough) = responses
    points = scanned(values.shape, gaps)

    def spectrum(v: Array) -> Array:
        return jnp.fft.fftn(jnp.zeros(exact.shape, v.dtype).at[points].set(v))

    weights, _ = jax.scipy.sparse.linalg.cg(
        lambda v: jnp.fft.ifftn(exact * spectrum(v))[points] + damping * v,
        values,
        M=lambda v: jnp.fft.ifftn(spectrum(v) / (rough + damping))[points],
        tol=tolerance,
        maxiter=_SOLVER_STEPS,
    )
    return jnp.fft.ifftn(jnp.conj(gain) * jnp.tile(spectrum(weights), np.floor_divide(gain.shape, exact.shape)))


def scanned(counts: Shape, steps: Shape) -> tuple[slice, ...]:
    return tuple(slice(0, count * step, step) for count, step in zip(counts, steps, strict=True))


def invert_raster(misfit: RasterMisfit, epsilon: Float[Array, ""]) -> Complex[Array, "*shape"]:
    """The object nearest to the band of least norm that explains the frames."""
    inverse = RasterInverse(misfit, epsilon)
    zero = jnp.zeros(misfit.shape, misfit.window.dtype)
    return nearest_object(_corrected(misfit, inverse, zero, _TOLERANCE), inverse.trust)


def complete_raster(
    misfit: RasterMisfit, epsilon: Float[Array, ""]
) -> tuple[Complex[Array, "*shape"], Float[Array, " steps"]]:
    """General completion: invert about the last estimate several times, then refine."""
    fixed, epsilon = jax.lax.stop_gradient((misfit, epsilon))
    inverse = RasterInverse(fixed, epsilon)
    zero = jnp.zeros(misfit.shape, misfit.window.dtype)

    def improve(x: Array, _: None) -> tuple[Array, None]:
        return nearest_object(_corrected(fixed, inverse, x, _ROUND_TOLERANCE), inverse.trust), None

    return refine(misfit, jax.lax.scan(improve, zero, length=_ROUNDS)[0])


def raster_inverse(
    y: Float[Array, "*counts_and_detector"],
    window: Complex[Array, "*window"],
    epsilon: Float[Array, ""],
    smooth: bool,
    steps: Shape,
    shape: Shape,
    scale: Float[Array, ""],
) -> Inverse:
    """The band of least norm, times `scale`, with what completion needs to go on from it."""
    misfit = raster_misfit(y, window, steps, shape)
    zero = jnp.zeros(shape, window.dtype)
    least = _corrected(misfit, RasterInverse(misfit, epsilon.astype(y.dtype)), zero, _TOLERANCE)
    values = relative_singular_values(transfer_function(window, shape))
    known = gate(values, epsilon, smooth) * (math.prod(misfit.counts) / math.prod(shape))
    return Inverse(
        Band(scale * least.diagonals, window.shape, support_of(window)), known, values, _Raster(misfit, scale)
    )


class _Raster(eqx.Module):
    misfit: RasterMisfit
    scale: Float[Array, ""]

    def completed(self) -> Band:
        x, _ = complete_raster(self.misfit, jnp.asarray(DAMPING, self.scale.dtype))
        return Band(self.scale * lift(x, self.misfit.window_shape).diagonals, self.misfit.window_shape)


def _corrected(misfit: RasterMisfit, inverse: RasterInverse, x: Complex[Array, "*shape"], tolerance: float) -> Band:
    """The band that explains the frames with the least change from that of `x`."""
    return Band(
        lift(x, misfit.window_shape).diagonals - inverse.apply(misfit.residual(x), tolerance), misfit.window_shape
    )
