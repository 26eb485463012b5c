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


class Search(NamedTuple):
    """The value and gradient at the best point so far, the step from it to try next, and the curvature seen."""

    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    step: Float[Array, " n"]
    moves: Float[Array, "memory n"]
    changes: Float[Array, "memory n"]
    inverse_curvatures: Float[Array, " memory"]
    scale: Float[Array, ""]
    pairs: Int[Array, ""]


def begin(size: int, dtype: Any, most: int) -> Search:
    """The first step is zero. The variables should be scaled so that the Hessian is near the identity."""
    zero, one = jnp.zeros(size, dtype), jnp.ones((), dtype)
    memory = jnp.zeros((min(max(_MOST_BYTES // (2 * size * one.dtype.itemsize), 1), most), size), dtype)
    return Search(jnp.inf * one, zero, zero, memory, memory, memory[:, 0], one / 2, jnp.zeros((), jnp.int32))


def advance(search: Search, value: Float[Array, ""], gradient: Float[Array, " n"]) -> tuple[Search, Bool[Array, ""]]:
    """Take in the value and gradient after `search.step`. Returns the new search, and whether that step is to stay."""
    slope = jnp.sum(search.gradient * search.step)
    accepted = (value <= search.value + _SUFFICIENT_DECREASE * slope) & jnp.isfinite(gradient).all()

    change = gradient - search.gradient
    curvature = jnp.sum(change * search.step)
    learns = accepted & (curvature > 0)
    slot = search.pairs % len(search.moves)

    def remember(memory: Array, entry: Array) -> Array:
        return memory.at[slot].set(jnp.where(learns, entry, memory[slot]))

    best, best_gradient = select(accepted, (value, gradient), search[:2])
    search = Search(
        best,
        best_gradient,
        search.step,
        remember(search.moves, search.step),
        remember(search.changes, change),
        remember(search.inverse_curvatures, divide(1, curvature)),
        # Where the function curves downwards there is no model to learn, but longer steps are safe.
        jnp.where(
            learns, divide(curvature, jnp.sum(change**2)), search.scale * jnp.where(accepted & (slope < 0), 2, 1)
        ),
        search.pairs + learns,
    )
    # A rejected step shrinks to the minimum of the parabola through what is known.
    shrink = jnp.clip(jnp.nan_to_num(-slope / (2 * (value - best - slope))), 0.1, 0.5)
    return search._replace(step=jnp.where(accepted, _newton_step(search), shrink * search.step)), accepted


def _newton_step(search: Search) -> Float[Array, " n"]:
    """The two-loop recursion. Slots not yet filled have zero inverse curvature, and do nothing."""
    newest_first = (search.pairs - 1 - jnp.arange(len(search.moves))) % len(search.moves)

    def remove(q: Array, slot: Array) -> tuple[Array, Array]:
        weight = search.inverse_curvatures[slot] * jnp.sum(search.moves[slot] * q)
        return q - weight * search.changes[slot], weight

    def restore(q: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        slot, weight = item
        excess = weight - search.inverse_curvatures[slot] * jnp.sum(search.changes[slot] * q)
        return q + excess * search.moves[slot], None

    q, weights = jax.lax.scan(remove, -search.gradient, newest_first)
    return jax.lax.scan(restore, search.scale * q, (newest_first, weights), reverse=True)[0]
