"""Code that serves NumPy's arrays on the host, and JAX's under its transformations.

Each eager JAX operation is one more program to compile, so small steps between a fit's passes are taken in NumPy.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Values: TypeAlias = jax.Array | np.ndarray
"""An array of either kind."""
Scalar: TypeAlias = Values | float
Tree = TypeVar("Tree")

_nothing = jax.jit(lambda: 0)


def namespace(*trees: object) -> Any:
    """NumPy, unless there are JAX arrays among these."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def is_concrete(*trees: object) -> bool:
    """Whether the values are at hand, as opposed to traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager(*trees: object) -> bool:
    """Whether these have values, and what is computed from them will too, which it does not inside `jax.jit`."""
    return is_concrete(trees, _nothing())


def without_gradients(tree: Tree) -> Tree:
    """With no derivative. Under `jax.grad` alone, the values are then at hand."""
    return jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf), tree)


def in_precision(tree: Tree, real: np.dtype) -> Tree:
    """With arrays for numbers, and all that are not whole in the precision of this real type."""
    types = {"f": real, "c": np.result_type(real, np.complex64), "i": np.dtype(np.int32)}

    def cast(leaf: object) -> object:
        if not isinstance(leaf, int | float | complex | np.ndarray | np.generic | jax.Array):
            return leaf
        values = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        return values.astype(types.get(values.dtype.kind, values.dtype))

    return jax.tree.map(cast, tree)


def on_device(tree: Any) -> Any:
    """With JAX's arrays in place of NumPy's. Unlike `jnp.asarray`, this compiles nothing."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree)


def repeat_while(goes_on: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree, traced: bool) -> Tree:
    """A loop in Python, or if it is `traced`, the same loop in the program."""
    if traced:
        return jax.lax.while_loop(goes_on, step, state)
    while goes_on(state):
        state = step(state)
    return state


def chosen(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees, by a condition that may be traced."""
    if is_concrete(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
