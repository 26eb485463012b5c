"""The paper's two windows, with unit norm, along any number of axes."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..errors import InputError
from ..numerics.arrays import is_concrete
from ..numerics.elementary import norm

Size = int | tuple[int, ...]


def gaussian_window(size: Size, sigma: Float[ArrayLike, ""] = 0.3) -> Float[Array, "*size"]:
    """A centred Gaussian whose standard deviation is `sigma` times the size δ. Differentiable in `sigma`."""
    _check_width("sigma", sigma)
    return _separable([-(((np.arange(n) - (n - 1) / 2) / n) ** 2) / (2 * jnp.square(sigma)) for n in _sizes(size)])


def exponential_window(size: Size, alpha: Float[ArrayLike, ""] = 1.0) -> Float[Array, "*size"]:
    """A window that decays by a factor e every `alpha` pixels. Differentiable in `alpha`."""
    _check_width("alpha", alpha)
    return _separable([-np.arange(n, dtype=float) / jnp.asarray(alpha) for n in _sizes(size)])


def _separable(logarithms: list[Float[Array, " _"]]) -> Float[Array, "*size"]:
    window = functools.reduce(lambda a, b: a[..., None] * b, [jnp.exp(v - v.max()) for v in logarithms])
    return window / norm(window)


def _sizes(size: Size) -> list[int]:
    sizes = np.atleast_1d(size)
    if sizes.ndim != 1 or sizes.dtype.kind not in "iu" or (sizes < 1).any():
        raise InputError(f"a window's size must be a positive integer, or one for each axis, not {size!r}")
    return sizes.tolist()


def _check_width(name: str, width: Float[ArrayLike, ""]) -> None:
    if np.ndim(width) or (is_concrete(width) and not 0 < np.asarray(width) < np.inf):
        raise InputError(f"'{name}' must be one positive number, not {width}")
