"""The distance between two objects."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from ..errors import InputError
from ..numerics.elementary import abs2, cis, divide, inner, norm, phasor
from .checks import as_numbers

# A ramp is first sought among this many times as many frequencies as pixels, and then by so many steps of Newton's.
_OVERSAMPLING = 3
_STEPS = 6


def relative_error(
    estimate: Inexact[ArrayLike, "*shape"],
    truth: Inexact[ArrayLike, "*shape"],
    where: Bool[ArrayLike, "*shape"] | None = None,
    *,
    ramp: bool = False,
) -> Float[Array, ""]:
    """The paper's error: the least ‖e^{iθ} estimate − truth‖ / ‖truth‖ over θ, on the pixels `where` if given.

    With `ramp`, θ may also rise linearly along each axis, which a probe that is refined leaves open.
    """
    estimate = as_numbers("estimate", estimate)
    truth = as_numbers("truth", truth)
    for name, other in (("estimate", estimate), ("where", where)):
        if other is not None and np.shape(other) != truth.shape:
            raise InputError(f"'{name}' has shape {np.shape(other)}, but 'truth' has {truth.shape}")
    if where is not None:
        estimate = jnp.where(where, estimate, 0)
        truth = jnp.where(where, truth, 0)
    peak = jax.lax.stop_gradient(jnp.abs(truth).max())
    estimate = estimate / peak
    truth = truth / peak
    if ramp:
        estimate = jnp.multiply(estimate, _best_ramp(jax.lax.stop_gradient(truth * estimate.conj())))
    return norm(estimate * phasor(inner(estimate, truth)) - truth) / norm(truth)


@jax.jit
def _best_ramp(products: Inexact[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """The plane wave with which they have the most in common."""
    padded = _OVERSAMPLING * np.array(products.shape)
    spectrum = abs2(jnp.fft.fftn(products, padded.tolist(), range(products.ndim)))
    pixels = np.indices(products.shape).astype(spectrum.dtype)
    peak = jnp.stack(jnp.unravel_index(spectrum.argmax(), spectrum.shape))
    radians = (2 * np.pi * peak / padded).astype(spectrum.dtype)
    axes = tuple(range(1, pixels.ndim))

    def wave(radians: Array) -> Array:
        return cis(jnp.sum(jnp.expand_dims(radians, axes) * pixels, axis=0))

    def step(_: int, radians: Array) -> Array:
        left = products / wave(radians)
        left = left * phasor(left.sum()).conj()
        weights = jnp.abs(left)
        offsets = pixels - divide(jnp.sum(weights * pixels, axes, keepdims=True), weights.sum())
        return radians + divide(jnp.sum(offsets * left.imag, axes), jnp.sum(offsets**2 * weights, axes))

    return wave(jax.lax.fori_loop(0, _STEPS, step, radians))
