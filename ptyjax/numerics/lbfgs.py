"""L-BFGS that asks for one gradient at a time, so that the caller may stream, shard or interrupt each pass."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .elementary import divide, is_concrete, select

State = TypeVar("State")

_MEMORY = 6
_SUFFICIENT_DECREASE = 1e-4


class Search(NamedTuple):
    """The best point so far, the `trial` point whose value and gradient are wanted next, and the curvature seen."""

    point: Float[Array, " n"]
    value: Float[Array, ""]
    gradient: Float[Array, " n"]
    step: Float[Array, " n"]
    moves: Float[Array, "memory n"]
    changes: Float[Array, "memory n"]
    inverse_curvatures: Float[Array, " memory"]
    scale: Float[Array, ""]
    pairs: Int[Array, ""]

    @property
    def trial(self) -> Float[Array, " n"]:
        return self.point + self.step


def begin(point: Float[Array, " n"]) -> Search:
    """Start at `point`. The variables should be scaled so that the Hessian is near the identity."""
    zero, one = jnp.zeros_like(point), jnp.ones((), point.dtype)
    memory = jnp.zeros((_MEMORY, *point.shape), point.dtype)
    return Search(point, jnp.inf * one, zero, zero, memory, memory, memory[:, 0], one / 2, jnp.zeros((), jnp.int32))


def advance(search: Search, value: Float[Array, ""], gradient: Float[Array, " n"]) -> tuple[Search, Bool[Array, ""]]:
    """Take in the value and gradient at `search.trial`. Returns the new search, and whether the trial was accepted."""
    slope = jnp.sum(search.gradient * search.step)
    accepted = (value <= search.value + _SUFFICIENT_DECREASE * slope) & jnp.isfinite(gradient).all()

    change = gradient - search.gradient
    curvature = jnp.sum(change * search.step)
    learns = accepted & (curvature > 0)
    slot = search.pairs % _MEMORY

    def remember(memory: Array, entry: Array) -> Array:
        return memory.at[slot].set(jnp.where(learns, entry, memory[slot]))

    point, best, best_gradient = select(accepted, (search.trial, value, gradient), search[:3])
    search = Search(
        point,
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
    newest_first = (search.pairs - 1 - jnp.arange(_MEMORY)) % _MEMORY

    def remove(q: Array, slot: Array) -> tuple[Array, Array]:
        weight = search.inverse_curvatures[slot] * jnp.sum(search.moves[slot] * q)
        return q - weight * search.changes[slot], weight

    def restore(q: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        slot, weight = item
        excess = weight - search.inverse_curvatures[slot] * jnp.sum(search.changes[slot] * q)
        return q + excess * search.moves[slot], None

    q, weights = jax.lax.scan(remove, -search.gradient, newest_first)
    return jax.lax.scan(restore, search.scale * q, (newest_first, weights), reverse=True)[0]


def repeat(goes_on: Callable[[State], Any], body: Callable[[State], State], state: State, inputs: Any) -> State:
    """A while loop that runs in Python when its state and `inputs` have values, and in XLA when they are traced."""
    if not is_concrete(state, inputs):
        return jax.lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state
