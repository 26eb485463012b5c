"""The block SVD of the paper's matrix M, and its truncated inverse, with FFTs only.

With g_r[m] = conj(w[m]) w[m + r], a transform across the detector gives a[s, r] = Σ_m g_r[m] L_r[s + m], and one
across the scan turns that correlation into a product, â = z L̂. The |z| are the singular values of M.
"""

import math
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from ..errors import InputError
from ..model.checks import as_numbers, as_window, per_axis, require_fit
from ..numerics.arrays import is_concrete
from ..numerics.elementary import abs2, divide, epsilon_of, sqrt
from .band import Band, Shape, from_spectra, half_lags, lift, to_spectra

# Singular values below this many rounding units of the largest are zero but for rounding.
_ROUNDING_UNITS = 8
# The smooth gate is a sigmoid of this multiple of ln(|z| / ε): it opens from 0.1 to 0.9 over a factor of 3 in |z|.
_GATE_STEEPNESS = 4


class Spectra(eqx.Module):
    """A scan in the basis of M's singular vectors, where the model reads data = transfer · L̂."""

    data: Complex[Array, "lags *shape"]
    transfer: Complex[Array, "lags *shape"]
    spare_power: Float[Array, ""]
    """The mean |a|² of the lags beyond the window's reach. They hold only noise."""
    window_shape: Shape = eqx.field(static=True)
    detector: Shape = eqx.field(static=True)
    support: Bool[Array, "*window"] | None = None
    """As in `Band`."""
    observed: Float[Array, "lags *shape"] | None = None
    """1 for the coefficients that say something of the object and 0 for the others, unless all do."""

    def residual(self, x: Complex[Array, "*shape"]) -> Complex[Array, "lags *shape"]:
        """data − transfer · L̂(x). By Parseval its norm is that of the intensities' misfit, times √K."""
        return self.data - self.transfer * to_spectra(lift(x, self.window_shape).diagonals)


class Completable(Protocol):
    """A pytree that holds all the data of a scan."""

    def completed(self) -> Band:
        """The band of the object that explains them."""


class Inverse(eqx.Module):
    """What the truncated inverse recovers: the paper's X_S, and which Fourier coefficients of it are known."""

    band: Band
    known: Float[Array, "lags *shape"]
    """1 for a kept coefficient and 0 for a lost one. A smooth gate, a stride or a border gives values between."""
    singular_values: Float[Array, "lags *shape"]
    """Each coefficient's singular value, relative to the largest."""
    _raster: Completable | None = None
    """An open or strided raster, of which the band does not hold all that was measured."""


def transfer_function(
    window: Complex[Array, "*window"], shape: Shape, reach: Shape | None = None
) -> Complex[Array, "lags *shape"]:
    """z[r, ξ] = Σ_m conj(w[m]) w[m + r] exp(+2πi ξ m / d), for the lags with |r| below the reach, or for all."""
    padded = jnp.pad(window, [(0, n - 1) for n in reach or window.shape])
    products = lift(padded, reach or window.shape).diagonals[:, *map(slice, window.shape)]
    return jnp.fft.ifftn(products, shape, axes=range(1, window.ndim + 1), norm="forward")


def singular_values(window: Inexact[ArrayLike, "*window"], shape: int | Shape) -> Float[Array, " values"]:
    """All singular values of M for an object of this shape, largest first. Those lost to rounding are exactly 0."""
    window = as_window(window, as_numbers("window", window))
    shape = per_axis("shape", shape, window.ndim if np.ndim(shape) == 0 else np.size(shape))
    require_fit(window.shape, shape)
    values = sqrt(abs2(transfer_function(window, shape)))
    values = jnp.where(values > _ROUNDING_UNITS * epsilon_of(values) * values.max(), values, 0)
    return jnp.sort(jnp.concatenate([values, values[1:]]).ravel(), descending=True)


def block_svd(
    y: Float[Array, "*shape_and_detector"], window: Complex[Array, "*window"], background: bool = False
) -> Spectra:
    """Transform a full cyclic scan across the detector, and then across the scan.

    A `background` that is the same in every frame spoils only the zero frequency along the scan, which is then lost.
    """
    shape = y.shape[: window.ndim]
    detector = y.shape[window.ndim :]
    transfer = transfer_function(window, shape)
    observed = None
    if background:
        y = y - y.mean(range(window.ndim))
        observed = jnp.ones(transfer.shape, y.dtype).at[:, *(0,) * window.ndim].set(0)
    correlations, spare_power = autocorrelations(y, window.shape)
    data = to_spectra(correlations)
    if observed is not None:
        data = observed * data
        transfer = observed * transfer
    return Spectra(data, transfer, spare_power, window.shape, detector, support_of(window), observed)


def support_of(window: Complex[Array, "*window"]) -> Bool[Array, "*window"]:
    """The pixels whose products with one another are more than rounding."""
    return abs2(window) > _ROUNDING_UNITS * epsilon_of(window) * abs2(window).max()


def mean_frame(
    x: Complex[Array, "*shape"], window: Complex[Array, "*window"], detector: Shape
) -> Float[Array, "*detector"]:
    """That of a full cyclic scan, zero frequency first: the transform of the product of two autocorrelations."""
    own = jnp.fft.ifftn(abs2(jnp.fft.fftn(x))) / x.size
    lags = [np.fft.fftfreq(side, 1 / side).round().astype(int) % d for side, d in zip(detector, x.shape, strict=True)]
    of_window = jnp.fft.ifftn(abs2(jnp.fft.fftn(window, detector, range(x.ndim))))
    return jnp.fft.fftn(own[np.ix_(*lags)] * of_window, norm="forward").real


def autocorrelations(
    y: Float[Array, "*shape_and_detector"], window_shape: Shape
) -> tuple[Complex[Array, "lags *shape"], Float[Array, ""]]:
    """a[r, s] for the lags that the window reaches, and the mean |a|² of the others."""
    axes = len(window_shape)
    shape = y.shape[:axes]
    detector = y.shape[axes:]
    lags = half_lags(window_shape)
    correlation = jnp.fft.ifftn(y, axes=range(axes, 2 * axes), norm="forward").reshape(*shape, -1)
    inside, mirrored = (np.ravel_multi_index(tuple(sign * lags.T), detector, mode="wrap") for sign in (1, -1))
    spare = np.setdiff1d(np.arange(math.prod(detector)), [inside, mirrored])
    spare_power = abs2(correlation[..., spare]).mean() if len(spare) else jnp.zeros((), y.dtype)
    return jnp.moveaxis(correlation[..., inside], -1, 0), spare_power


def truncate(spectra: Spectra, epsilon: Float[ArrayLike, ""], smooth: bool = False) -> Inverse:
    """Divide by the singular values above ε times the largest, and set the other coefficients to zero."""
    values = relative_singular_values(spectra.transfer)
    known = gate(values, epsilon, smooth)
    coefficients = known * divide(spectra.data, jnp.where(_is_nonzero(values), spectra.transfer, 0))
    return Inverse(Band(from_spectra(coefficients), spectra.window_shape, spectra.support), known, values)


def relative_singular_values(transfer: Complex[Array, "lags *shape"]) -> Float[Array, "lags *shape"]:
    """Over the largest."""
    values = sqrt(abs2(transfer))
    return values / values[0].max()


def gate(
    values: Float[Array, "lags *shape"], epsilon: Float[ArrayLike, ""], smooth: bool
) -> Float[Array, "lags *shape"]:
    """How far each coefficient is kept, by its relative singular value."""
    epsilon = jnp.asarray(epsilon, values.dtype)
    nonzero = _is_nonzero(values)
    if not smooth:
        return (nonzero & (values > epsilon)).astype(values.dtype)
    excess = jnp.log(jnp.where(nonzero, values, 1)) - jnp.log(jnp.where(epsilon > 0, epsilon, 1))
    return jnp.where(nonzero, jnp.where(epsilon > 0, jax.nn.sigmoid(_GATE_STEEPNESS * excess), 1), 0)


def _is_nonzero(values: Float[Array, "lags *shape"]) -> Bool[Array, "lags *shape"]:
    return values > _ROUNDING_UNITS * epsilon_of(values)


def as_epsilon(epsilon: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """A checked threshold, as an array, so that another value needs no new compilation."""
    threshold = as_numbers("epsilon", epsilon)
    if (
        threshold.ndim
        or jnp.iscomplexobj(threshold)
        or (is_concrete(epsilon) and not 0 <= np.asarray(epsilon) < np.inf)
    ):
        raise InputError(f"'epsilon' must be one finite number, zero or more, not {epsilon}")
    return threshold


def require_full_scan(shape: Shape, window_shape: Shape) -> None:
    """Refuse intensities that are not laid out as object.shape + detector.shape."""
    axes = len(window_shape)
    if len(shape) != 2 * axes:
        raise InputError(
            f"'intensities' has shape {shape}, but a window with {axes} axes needs {2 * axes}: the object's, then the "
            "detector's. For a list of frames pass scan=Scan(positions)"
        )
    require_fit(window_shape, shape[:axes])


def has_all_lags(detector: Shape, window_shape: Shape) -> bool:
    """Whether frames have the 2δ − 1 frequencies that keep lags r and r − K apart."""
    return all(k >= 2 * n - 1 for k, n in zip(detector, window_shape, strict=True))


def require_all_lags(detector: Shape, window_shape: Shape, user: str) -> None:
    """Refuse frames with fewer than 2δ − 1 frequencies."""
    if not has_all_lags(detector, window_shape):
        raise InputError(
            f"'intensities' has too few frequencies for {user}: {detector}, where a window of shape {window_shape} "
            f"needs {tuple(2 * n - 1 for n in window_shape)}. The default solver and Wirtinger Flow take fewer"
        )
