"""The lifted misfit of an open or strided raster, computed on its frames.

By Parseval the misfit is the same on the lags as on the detector. On the lags it would take FFTs of the whole object
for each of them, whatever the stride. On the detector it takes one small FFT for each shift that was scanned.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..model.patches import cut_patches, extend
from ..numerics.elementary import abs2, divide, fast_length, phasor
from ..numerics.implicit import Operator
from .band import Shape
from .inversion import autocorrelations, transfer_function
from .misfit import Expansion, LiftedMisfit, precondition


class RasterMisfit(eqx.Module):
    """½ Σ_s Σ_r |Σ_m g_r[m] L_r[s + m] − a[s, r]|² over the scanned shifts s and the whole band."""

    window: Complex[Array, "*window"]
    data: Float[Array, "*counts_and_detector"]
    """The frames without the lags that hold only noise, scaled to have the norm of the others."""
    steps: Shape = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    @property
    def window_shape(self) -> Shape:
        """δ on each axis."""
        return self.window.shape

    @property
    def counts(self) -> Shape:
        """The number of shifts on each axis."""
        return self.data.shape[: len(self.shape)]

    @property
    def wraps(self) -> tuple[bool, ...]:
        """For each axis, whether a patch runs over the object's end."""
        sides = zip(self.counts, self.steps, self.window_shape, self.shape, strict=True)
        return tuple((count - 1) * step + n > d for count, step, n, d in sides)

    @property
    def size(self) -> int:
        """How many complex numbers are fitted."""
        return math.prod(self.counts) * (math.prod(2 * n - 1 for n in self.window_shape) + 1) // 2

    def data_energy(self) -> Float[Array, ""]:
        """Twice the misfit of a zero object."""
        return abs2(self.data).sum()

    def residual(self, x: Complex[Array, "*shape"]) -> Complex[Array, "lags *counts"]:
        """The a[s, r] that x predicts, less those measured."""
        return self._to_lags(abs2(self._waves(x)) - self.data)

    def model_and_data(self, x: Complex[Array, "*shape"]) -> tuple[Complex[Array, "lags *counts"], ...]:
        """What x predicts for each lag, and what was measured."""
        return self._to_lags(abs2(self._waves(x))), self._to_lags(self.data)

    def gradient(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """Half of ∂/∂Re x + i ∂/∂Im x."""
        waves = self._waves(x)
        return self._from_waves((abs2(waves) - self.data) * waves)

    def expand(self, x: Complex[Array, "*shape"], newton: Bool[Array, ""] | bool) -> Expansion:
        """The misfit about x, with Newton's matrix or with Gauss–Newton's."""
        waves = self._waves(x)
        residual = abs2(waves) - self.data

        def hessian(v: Array) -> Array:
            moved = self._waves(v)
            return self._from_waves(2 * (jnp.conj(waves) * moved).real * waves + jnp.where(newton, residual, 0) * moved)

        def rise(trial: Array) -> Array:
            moved = self._waves(trial - x)
            change = (jnp.conj(moved) * (2 * waves + moved)).real
            return jnp.sum(change * (change / 2 + residual))

        return Expansion(abs2(residual).sum() / 2, self._from_waves(residual * waves), hessian, rise)

    def preconditioner(
        self, x: Complex[Array, "*shape"], responses: Float[Array, "3 *shape"] | None = None
    ) -> Operator:
        """That of the full scan, scaled by the raster's own Gauss–Newton diagonal."""
        intensity = abs2(self.window)
        exposures = jnp.sum(intensity * self._cut(abs2(x)), range(-x.ndim, 0), keepdims=True)
        diagonal = self._paste(intensity * exposures)
        basis = phasor(x) * divide(1, jnp.sqrt(diagonal + 1e-3 * diagonal.mean()))
        return precondition(x, basis, self.responses(x) if responses is None else responses)

    def responses(self, x: Complex[Array, "*shape"]) -> Float[Array, "3 *shape"]:
        """The convolutions of a full scan with the same light."""
        gain = transfer_function(self.window, self.shape) / math.prod(self.steps) ** 0.5
        return LiftedMisfit(gain, gain, self.window_shape).responses(x)

    def _corners(self) -> Int[np.ndarray, "frames axes"]:
        return (np.indices(self.counts).reshape(len(self.shape), -1).T * self.steps).astype(np.int32)

    def _cut(self, x: Inexact[Array, "*shape"]) -> Inexact[Array, "*counts_and_window"]:
        extended = extend(x[None], self.window_shape, any(self.wraps))
        patches = cut_patches(extended, jnp.asarray(self._corners()), self.window_shape)
        return patches.reshape(self.counts + self.window_shape)

    def _paste(self, patches: Inexact[Array, "*counts_and_window"]) -> Inexact[Array, "*shape"]:
        """The adjoint of `_cut`."""
        return jax.linear_transpose(self._cut, jax.ShapeDtypeStruct(self.shape, patches.dtype))(patches)[0]

    def _waves(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*counts_and_detector"]:
        """The fields on the detector, scaled so that their |·|² is the model of `data`."""
        detector = self.data.shape[x.ndim :]
        return jnp.fft.fftn(self.window / math.prod(detector) ** 0.25 * self._cut(x), detector, range(-x.ndim, 0))

    def _from_waves(self, waves: Complex[Array, "*counts_and_detector"]) -> Complex[Array, "*shape"]:
        """The adjoint of `_waves`."""
        axes = len(self.shape)
        patches = jnp.fft.ifftn(waves, axes=range(-axes, 0))[..., *map(slice, self.window_shape)]
        return self._paste(jnp.conj(self.window) * math.prod(waves.shape[axes:]) ** 0.75 * patches)

    def _to_lags(self, frames: Float[Array, "*counts_and_detector"]) -> Complex[Array, "lags *counts"]:
        return autocorrelations(frames, self.window_shape)[0] / math.prod(frames.shape[len(self.shape) :]) ** 0.5


def raster_misfit(
    y: Float[Array, "*counts_and_detector"], window: Complex[Array, "*window"], steps: Shape, shape: Shape
) -> RasterMisfit:
    """The misfit of a raster's frames, resampled to the smallest fast detector that keeps all lags apart."""
    axes = range(window.ndim, y.ndim)
    correlations = jnp.fft.ifftn(y, axes=axes, norm="forward")
    for axis, n in zip(axes, window.shape, strict=True):
        lags = jnp.take(correlations, np.arange(1 - n, n) % y.shape[axis], axis)
        padding = [(0, (a == axis) * (fast_length(2 * n - 1) - (2 * n - 1))) for a in range(y.ndim)]
        correlations = jnp.roll(jnp.pad(lags, padding), 1 - n, axis)
    return RasterMisfit(window, jnp.fft.fftn(correlations, axes=axes, norm="ortho").real, steps, shape)
