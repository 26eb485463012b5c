"""Complex arrays as pairs of real ones. Arithmetic on those vectorises, and a gradient in them needs no conjugate."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class Pair(NamedTuple):
    re: Float[Array, "*shape"]
    im: Float[Array, "*shape"]


def as_pairs(tree: Any) -> Any:
    """The pytree with a `Pair` for each complex array."""
    return jax.tree.map(lambda leaf: Pair(leaf.real, leaf.imag) if jnp.iscomplexobj(leaf) else leaf, tree)


def from_pairs(tree: Any) -> Any:
    """The inverse of `as_pairs`."""

    def is_pair(node: Any) -> bool:
        return isinstance(node, Pair)

    return jax.tree.map(lambda node: jax.lax.complex(*node) if is_pair(node) else node, tree, is_leaf=is_pair)
