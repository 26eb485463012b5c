"""Elementary functions whose gradients stay finite at zero, and small array helpers.

Given NumPy's arrays, most compute in NumPy, and return NumPy's whatever their annotation says.
"""

import itertools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from .arrays import Scalar, Values, namespace


def abs2(z: Inexact[Values, "*shape"]) -> Float[Array, "*shape"]:
    """|z|²."""
    return cast(Array, z.real**2 + z.imag**2 if jnp.iscomplexobj(z) else z**2)


def sqrt(x: Float[Values, "*shape"]) -> Float[Array, "*shape"]:
    """√max(x, 0), with gradient 0 where x ≤ 0."""
    xp = namespace(x)
    dark = x <= 0
    return xp.where(dark, 0, xp.sqrt(xp.where(dark, 1, x)))


def divide(numerator: Inexact[Scalar, "..."], denominator: Inexact[Values, "..."]) -> Inexact[Array, "..."]:
    """The quotient, or 0 where the denominator is 0."""
    xp = namespace(numerator, denominator)
    zero = denominator == 0
    return xp.where(zero, 0, numerator / xp.where(zero, 1, denominator))


def peak_of(values: Inexact[Array, "..."]) -> Float[Array, ""]:
    """The greatest size, held constant, or 1 if all are zero. Dividing by it keeps powers within the type's range."""
    peak = jax.lax.stop_gradient(jnp.abs(values).max())
    return jnp.where(peak < jnp.finfo(peak.dtype).tiny, 1, peak)


def phasor(z: Inexact[Values, "*shape"]) -> Inexact[Array, "*shape"]:
    """z / |z|, or 1 where z = 0."""
    size = sqrt(abs2(z))
    return namespace(z).where(size == 0, 1, z * divide(1, size))


def cis(angle: Float[Scalar, "*shape"]) -> Inexact[Array, "*shape"]:
    """exp(i·angle)."""
    if namespace(angle) is np:
        return np.cos(angle) + 1j * np.sin(angle)  # type: ignore[return-value]
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def rotation(angle: Float[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """A unit number whose phase is 4·arctan(angle / 4). It does for `cis` in a step, at an eighth of the cost."""
    quarter = angle / 4
    return (jax.lax.complex(1 - quarter**2, 2 * quarter) * (1 / (1 + quarter**2))) ** 2


def norm(z: Inexact[Values, "..."]) -> Float[Array, ""]:
    """The Euclidean norm of all entries."""
    return sqrt(abs2(z).sum())


def inner(a: Inexact[Values, "*shape"], b: Inexact[Values, "*shape"]) -> Inexact[Array, ""]:
    """Σ conj(a) b. A sum, not a matrix product, which accelerators would round to fewer bits."""
    return (a.conj() * b).sum()


def combined(weights: Float[Values, " terms"], terms: Float[Values, "terms *shape"]) -> Float[Array, "*shape"]:
    """The weighted sum of the terms."""
    if namespace(weights, terms) is np:
        return np.tensordot(weights, terms, 1)  # type: ignore[return-value]
    return jnp.tensordot(weights, terms, 1, precision="highest")


def dot(a: Any, b: Any) -> Float[Array, ""]:
    """The real inner product of two pytrees of the same structure."""
    return jax.tree.reduce(jnp.add, jax.tree.map(lambda u, v: jnp.sum((jnp.conj(u) * v).real), a, b))


def select(condition: ArrayLike, a: Any, b: Any) -> Any:
    """Pytree `a` if the scalar condition holds, otherwise `b`."""
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


def epsilon_of(x: Inexact[Array, "..."]) -> float:
    """The rounding unit of an array's type."""
    return float(jnp.finfo(x.dtype).eps)


def complex_type(x: Inexact[ArrayLike, "..."]) -> np.dtype:
    """The complex type of an array's precision."""
    return np.result_type(jnp.result_type(x), np.complex64)


def fast_length(least: int) -> int:
    """The first length from `least` on with no prime factor above 5. SciPy's would add its import to every run."""
    return next(n for n in itertools.count(least) if 30 ** n.bit_length() % n == 0)


def frequency_grid(shape: tuple[int, ...], dtype: Any) -> list[Float[Any, "..."]]:
    """Each axis's frequencies in cycles a pixel, zero first, shaped to broadcast against `shape`."""
    grids = np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij", sparse=True)
    return [grid.astype(jax.dtypes.canonicalize_dtype(dtype)) for grid in grids]


def plane_wave_phase(offset: Array, shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """2π k·offset on the FFT's grid."""
    return jax.tree.reduce(jnp.add, [2 * np.pi * offset[i] * k for i, k in enumerate(frequency_grid(shape, dtype))])


def squared_frequency(shape: tuple[int, ...], dtype: Any) -> Float[Array, "*shape"]:
    """|k|² on the FFT's grid, in (cycles a pixel)²."""
    return jax.tree.reduce(jnp.add, [jnp.square(k) for k in frequency_grid(shape, dtype)])


def cyclic_centre(power: Float[Values, "*shape"]) -> Float[Array, " axes"]:
    """The cyclic centre of mass, as a fraction of each side."""
    xp = namespace(power)
    grids = frequency_grid(power.shape, power.dtype)
    # Real sums, since XLA can take many seconds to compile a complex one.
    sines, cosines = (xp.stack([xp.sum(power * wave(2 * np.pi * k)) for k in grids]) for wave in (np.sin, np.cos))
    return xp.arctan2(sines, cosines) / (2 * np.pi)


def filtered(x: Inexact[Values, "*shape"], response: Float[Values, "*shape"]) -> Inexact[Array, "*shape"]:
    """Cyclic convolution with a real, even frequency response. A real input stays real."""
    fft = namespace(x, response).fft
    if jnp.iscomplexobj(x):
        return fft.ifftn(fft.fftn(x) * response)
    return fft.irfftn(fft.rfftn(x) * response[..., : x.shape[-1] // 2 + 1], x.shape, range(x.ndim))


def fill_gaps(frames: Float[Values, "*frames"], axes: int) -> Float[Array, "*frames"]:
    """Replace each NaN by the mean of the good values beside it along the last axes, or by zero."""
    xp = namespace(frames)
    beside = xp.stack([xp.roll(frames, step, axis) for axis in range(-axes, 0) for step in (1, -1)])
    return xp.where(xp.isnan(frames), divide(xp.nansum(beside, 0), xp.sum(beside == beside, 0, frames.dtype)), frames)


def filtered_by(waves: Inexact[Values, "*waves"], factor: Inexact[Values, "*window"]) -> Inexact[Array, "*waves"]:
    """Waves whose spectra over the last axes are multiplied by a factor."""
    fft = namespace(waves, factor).fft
    axes = tuple(range(-factor.ndim, 0))
    return fft.ifftn(fft.fftn(waves, axes=axes) * factor, axes=axes)
