"""The band of x xᴴ, stored as its diagonals L_r[j] = conj(x[j]) x[j + r], one for each lag r."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, Shaped

from ..model.checks import as_numbers, per_axis, require_fit
from ..numerics.elementary import abs2, complex_type

Shape = tuple[int, ...]


def half_lags(window_shape: Shape) -> Int[np.ndarray, "lags axes"]:
    """Lag zero, then the lags with |r| < δ whose first non-zero entry is positive. The others are their conjugates."""
    lags = np.array(list(itertools.product(*(range(1 - n, n) for n in window_shape))), np.int32)
    return lags[len(lags) // 2 :]


def multiplicity(per_lag: Inexact[Array, "lags *shape"]) -> Float[Array, "lags ..."]:
    """How many diagonals of the full band each stored one stands for, shaped to broadcast against `per_lag`."""
    counts = np.where(np.arange(len(per_lag)) == 0, 1, 2)
    return jnp.asarray(counts.reshape(-1, *[1] * (per_lag.ndim - 1)), per_lag.real.dtype)


def energy(per_lag: Inexact[Array, "lags *shape"]) -> Float[Array, ""]:
    """The squared norm over the whole band."""
    return jnp.sum(multiplicity(per_lag) * abs2(per_lag))


def to_spectra(diagonals: Inexact[Array, "lags *shape"]) -> Complex[Array, "lags *shape"]:
    """The unitary DFT of each diagonal."""
    return jnp.fft.fftn(diagonals, axes=range(1, diagonals.ndim), norm="ortho")


def from_spectra(spectra: Complex[Array, "lags *shape"]) -> Complex[Array, "lags *shape"]:
    """The inverse of `to_spectra`."""
    return jnp.fft.ifftn(spectra, axes=range(1, spectra.ndim), norm="ortho")


def _wrap(x: Shaped[Array, "*shape"], window_shape: Shape) -> Shaped[Array, "*padded"]:
    return jnp.pad(x, [(n - 1, n - 1) for n in window_shape], "wrap")


def _corner(lag: Int[Array, " axes"], window_shape: Shape) -> list[Array]:
    return [lag[axis] + (n - 1) for axis, n in enumerate(window_shape)]


def shifter(x: Shaped[Array, "*shape"], window_shape: Shape) -> Callable[[Array], Shaped[Array, "*shape"]]:
    """The function that takes a lag r to the array j ↦ x[j + r], cyclically."""
    padded = _wrap(x, window_shape)
    return lambda lag: jax.lax.dynamic_slice(padded, _corner(lag, window_shape), x.shape)


def sum_over_lags(
    terms: Callable[[Array, Any], tuple[Array, Array]], per_lag: Any, like: Array, window_shape: Shape
) -> Array:
    """Σ_r here_r[j] + there_r[j − r] over the stored lags, where (here_r, there_r) = terms(r, per_lag[r]).

    Lag zero counts half, because `here` and `there` are then the same entry of the band. Going one lag at a time keeps
    the work in cache and the memory at a few objects.
    """

    def add(sums: tuple[Array, Array], item: tuple[Any, Any]) -> tuple[tuple[Array, Array], None]:
        lag, values = item
        here, there = terms(lag, values)
        share = jnp.where(lag.any(), 1, 0.5).astype(like.real.dtype)
        corner = _corner(lag, window_shape)
        there = share * there + jax.lax.dynamic_slice(sums[1], corner, like.shape)
        return (sums[0] + share * here, jax.lax.dynamic_update_slice(sums[1], there, corner)), None

    zero = jnp.zeros_like(like)
    (here, there), _ = jax.lax.scan(add, (zero, _wrap(zero, window_shape)), (half_lags(window_shape), per_lag))
    return here + jax.linear_transpose(lambda x: _wrap(x, window_shape), like)(there)[0]


class Band(eqx.Module):
    """A cyclically banded Hermitian matrix X, with `X[j + r, j] = diagonals[r][j]` for r in `lags`."""

    diagonals: Complex[Array, "lags *shape"]
    window_shape: Shape = eqx.field(static=True)
    support: Bool[Array, "*window"] | None = None
    """The pixels of the window that are not zero, if that is known. Only the lags between them were measured."""

    def with_diagonals(self, diagonals: Complex[Array, "lags *shape"]) -> "Band":
        """Other values, for the same window."""
        return Band(diagonals, self.window_shape, self.support)

    @property
    def lags(self) -> Int[np.ndarray, "lags axes"]:
        """The lag of each stored diagonal. The first is zero."""
        return half_lags(self.window_shape)

    def apply(self, v: Complex[ArrayLike, "*shape"]) -> Complex[Array, "*shape"]:
        """X v."""
        vector = jnp.asarray(v, self.diagonals.dtype)
        ahead = shifter(vector, self.window_shape)
        return sum_over_lags(
            lambda lag, diagonal: (jnp.conj(diagonal) * ahead(lag), diagonal * vector),
            self.diagonals,
            vector,
            self.window_shape,
        )


def lift(x: Inexact[ArrayLike, "*shape"], window_shape: int | Shape) -> Band:
    """The band of x xᴴ that a window of this shape sees: the paper's T_δ(x x*)."""
    x = as_numbers("object", x)
    window_shape = per_axis("window_shape", window_shape, x.ndim)
    require_fit(window_shape, x.shape)
    return _lift(x.astype(complex_type(x)), window_shape)


@eqx.filter_jit
def _lift(x: Complex[Array, "*shape"], window_shape: Shape) -> Band:
    ahead = shifter(x, window_shape)
    return Band(jax.lax.map(lambda lag: jnp.conj(x) * ahead(lag), half_lags(window_shape)), window_shape)
