"""L-BFGS that asks for one gradient at a time, so that the caller may stream, shard or interrupt each pass.

It deals in steps and gradients only. The caller keeps the point, which therefore need not be a vector. optax's L-BFGS
searches each line inside one program, which allows none of this.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .elementary import divide, select

_SUFFICIENT_DECREASE = 1e-4
# Fewer pairs of a step and its change of gradient are kept where they would take more bytes.
_MOST_BYTES = 2**30


class Line(NamedTuple):
    """The value and gradient at the best point so far, the step from it to try next, and the curvature seen."""

    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    step: Float[Array, " n"]
    pairs: Float[Array, "2*memory n"]
    """Steps, each followed by the change of gradient over it. Slots not yet filled hold zero."""
    along: Float[Array, "2 memory"]
    """Their products with the gradient."""
    products: Float[Array, "2 memory memory"]
    """For any two slots, the older one's with the newer one's change."""
    scale: Float[Array, ""]
    learnt: Int[Array, ""]
    """How many pairs there have been."""


def begin(size: int, dtype: Any, most: int) -> Line:
    """The first step is zero. The variables should be scaled so that the Hessian is near the identity."""
    one = jnp.ones((), dtype)
    memory = min(max(_MOST_BYTES // (2 * size * one.dtype.itemsize), 1), most)
    zeros = (jnp.zeros(shape, dtype) for shape in (size, size, (2 * memory, size), (2, memory), (2, memory, memory)))
    return Line(jnp.inf * one, *zeros, one / 2, jnp.zeros((), jnp.int32))  # type: ignore[arg-type, call-arg]


def advance(line: Line, value: Float[Array, ""], gradient: Float[Array, " n"]) -> tuple[Line, Bool[Array, ""]]:
    """Take in the value and gradient after `line.step`. Returns the new line, and whether that step is to stay."""
    derivative = _times(line.gradient, line.step)
    change = gradient - line.gradient
    curvature = _times(change, line.step)
    squared = _times(change, change)
    accepted = (value <= line.value + _SUFFICIENT_DECREASE * derivative) & jnp.isfinite(squared)
    learns = accepted & (curvature > 0)
    memory = len(line.pairs) // 2
    best, gradient = select(accepted, (value, gradient), line[:2])

    slot = line.learnt % memory
    pair = jnp.where(learns, jnp.stack([line.step, change]), jax.lax.dynamic_slice_in_dim(line.pairs, 2 * slot, 2))
    pairs = jax.lax.dynamic_update_slice_in_dim(line.pairs, pair, 2 * slot, 0)
    along = _times(pairs, gradient).reshape(memory, 2).T
    is_new = learns & (jnp.arange(memory) == slot)
    column = jnp.where(is_new, jnp.stack([curvature, squared])[:, None], along - line.along)
    products = jnp.where(is_new[:, None], column[:, None], jnp.where(is_new, column[:, :, None], line.products))
    # Where the function curves downwards there is no model to learn, but longer steps are safe.
    scale = jnp.where(learns, divide(curvature, squared), line.scale * jnp.where(accepted & (derivative < 0), 2, 1))
    later = Line(best, gradient, line.step, pairs, along, products, scale, line.learnt + learns)

    # A rejected step shrinks to the minimum of the parabola through what is known.
    shrink = jnp.clip(jnp.nan_to_num(-derivative / (2 * (value - best - derivative))), 0.1, 0.5)
    newton = _times(_weights(later).T.ravel(), pairs) - scale * gradient
    return later._replace(step=jnp.where(accepted, newton, shrink * line.step)), accepted


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _weights(line: Line) -> Float[Array, "2 memory"]:
    """Of the pairs in the next step. It is the two-loop recursion on their products, which reads no long vector."""
    (mixed, changes) = line.products
    memory = len(line.pairs) // 2
    inverses = divide(1, jnp.diag(mixed))
    newest_first = (line.learnt - 1 - jnp.arange(memory)) % memory

    def remove(taken: Array, n: Array) -> tuple[Array, None]:
        return taken.at[n].set(inverses[n] * (line.along[0, n] - jnp.sum(mixed[n] * taken))), None

    def restore(added: Array, n: Array) -> tuple[Array, None]:
        return added.at[n].set(taken[n] - inverses[n] * (left[n] + jnp.sum(mixed[n] * added))), None

    taken = jax.lax.scan(remove, 0 * inverses, newest_first)[0]
    left = line.scale * (line.along[1] - jnp.sum(changes * taken, axis=1))
    return jnp.stack([-jax.lax.scan(restore, 0 * inverses, newest_first, reverse=True)[0], line.scale * taken])
