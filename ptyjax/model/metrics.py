"""The distance between two objects."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from ..errors import InputError
from ..numerics.elementary import inner, norm, phasor
from .checks import as_numbers


def relative_error(
    estimate: Inexact[ArrayLike, "*shape"],
    truth: Inexact[ArrayLike, "*shape"],
    where: Bool[ArrayLike, "*shape"] | None = None,
) -> Float[Array, ""]:
    """The paper's error: the least ‖e^{iθ} estimate − truth‖ / ‖truth‖ over θ, on the pixels `where` if given."""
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
    return norm(estimate * phasor(inner(estimate, truth)) - truth) / norm(truth)
