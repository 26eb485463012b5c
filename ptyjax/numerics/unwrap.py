"""Phase unwrapping."""

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float

_MOST_STEPS = 60
_TOLERANCE = 1e-3
# Unlit pixels weigh this little, which still carries the phase across them.
_UNLIT = 1e-3


def unwrapped(
    x: Complex[np.ndarray, "*shape"], lit: np.ndarray | None, steps: int = _MOST_STEPS
) -> Float[np.ndarray, "*shape"]:
    """The phase without its jumps of 2π, after at most so many steps of conjugate gradients.

    The turns come from the surface whose steps best match the wrapped steps, weighted towards lit and bright pixels.
    """
    x = np.nan_to_num(x)
    lit = np.ones(x.shape, bool) if lit is None else lit
    wrapped = np.angle(x)
    if not lit.any() or np.ptp(wrapped[lit]) < np.pi:
        return wrapped
    strength = np.minimum(np.abs(x) / max(np.median(np.abs(x[lit])), 1e-30), 1) ** 2
    surface = _integrate(wrapped, np.where(lit, strength, 0) + _UNLIT, steps)
    surface += np.angle(np.sum(np.exp(1j * (wrapped - surface))[lit]))
    turns = np.round((surface - wrapped) / (2 * np.pi))
    return (wrapped + 2 * np.pi * (turns - np.round(np.median(turns[lit])))).astype(wrapped.dtype)


def roughly_unwrapped(x: Complex[Array, "*shape"], lit: Bool[Array, "*shape"] | None) -> Float[Array, "*shape"]:
    """The same in one step that `jax.jit` can trace, without the mean slope of the lit pixels, if they are given."""
    spectrum = jnp.zeros_like(x)
    ramp = jnp.zeros_like(x.real)
    laplacian = np.zeros(x.shape, x.real.dtype)
    for axis, index in enumerate(np.indices(x.shape, x.real.dtype, sparse=True)):
        steps = jnp.angle(jnp.roll(x, -1, axis) * x.conj())
        if lit is not None:
            slope = jnp.mean(steps, where=lit)
            steps = lit * (steps - slope)
            ramp = ramp + slope * index
        difference = np.exp(2j * np.pi * index / x.shape[axis]).astype(x.dtype) - 1
        spectrum = spectrum + difference.conj() * jnp.fft.fftn(steps)
        laplacian = laplacian + abs(difference) ** 2
    surface = jnp.fft.ifftn(spectrum / np.maximum(laplacian, 1e-12)).real
    left = x * jnp.exp(-1j * (surface + ramp))
    return surface + jnp.angle(left * jnp.sum(left, where=lit).conj())


def _integrate(
    wrapped: Float[np.ndarray, "*shape"], weight: Float[np.ndarray, "*shape"], steps: int
) -> Float[np.ndarray, "*shape"]:
    """Weighted least squares by conjugate gradients. The cosine transform solves the unweighted problem exactly."""
    shape = wrapped.shape
    real = wrapped.dtype
    axes = range(wrapped.ndim)
    edges = [np.minimum(np.delete(weight, 0, axis), np.delete(weight, -1, axis)).astype(real) for axis in axes]
    eigenvalues = sum(4 * np.sin(np.pi * k / (2 * n)) ** 2 for k, n in zip(np.indices(shape), shape, strict=True))
    eigenvalues = np.where(eigenvalues > 0, eigenvalues, np.inf).astype(real)

    def divergence(gradient: list[np.ndarray]) -> np.ndarray:
        zero = real.type(0)
        return -np.sum([np.diff(edges[a] * gradient[a], axis=a, prepend=zero, append=zero) for a in axes], axis=0)

    def laplacian(surface: np.ndarray) -> np.ndarray:
        return divergence([np.diff(surface.reshape(shape), axis=axis) for axis in axes])

    def unweighted_inverse(values: np.ndarray) -> np.ndarray:
        return scipy.fft.idctn(scipy.fft.dctn(values.reshape(shape)) / eigenvalues)

    matrix, inverse = (
        scipy.sparse.linalg.LinearOperator((wrapped.size,) * 2, own, dtype=real)
        for own in (laplacian, unweighted_inverse)
    )
    wrapped_steps = [(np.diff(wrapped, axis=axis) + np.pi) % (2 * np.pi) - np.pi for axis in axes]
    surface, _ = scipy.sparse.linalg.cg(
        matrix, divergence(wrapped_steps).ravel(), rtol=_TOLERANCE, maxiter=steps, M=inverse
    )
    return surface.reshape(shape)
