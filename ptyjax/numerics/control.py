"""Control flow that runs in Python where values are at hand, and in XLA where they are traced.

In Python a fit can stream its frames, report each pass and be interrupted, and a decision needs no compilation.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .elementary import is_concrete, select

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

# These compile about four times as fast for a CPU, and the loops that they give are several times slower.
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# Up to this many numbers in a program's arguments, that is the better bargain.
_FEW_NUMBERS = 2**21


def scalar(value: Any, dtype: Any = None) -> Any:
    """A small array, as NumPy's if it has a value: each new operation in JAX would be one more program to compile."""
    return np.asarray(value, dtype) if is_concrete(value) else jnp.asarray(value, dtype)


def pick(condition: Any, a: State, b: State) -> State:
    """Pytree `a` if the condition holds, otherwise `b`."""
    return (a if condition else b) if is_concrete(condition) else select(condition, a, b)


def when(condition: Any, change: Callable[[State], State], state: State) -> State:
    """The state, changed if the condition holds."""
    if is_concrete(condition):
        return change(state) if condition else state
    return jax.lax.cond(condition, change, lambda same: same, state)


def repeat(goes_on: Callable[[State], Any], body: Callable[[State], State], state: State, inputs: Any = None) -> State:
    """A while loop. It runs in XLA if its state, or any of the `inputs` that its body uses, is traced."""
    if not is_concrete(state, inputs):
        return jax.lax.while_loop(goes_on, body, state)
    while goes_on(state):
        state = body(state)
    return state


def count_up(count: Any, body: Callable[[Any, State], State], state: State, inputs: Any = None) -> State:
    """state = body(n, state) for each n below `count`."""
    first = (np.int32(0), state)
    return repeat(lambda c: c[0] < count, lambda c: (c[0] + 1, body(*c)), first, (count, inputs))[1]


_nothing = jax.jit(lambda: 0)


def is_eager(*trees: Any) -> bool:
    """Whether these have values, and what is computed from them will too, which it does not inside `jax.jit`."""
    return is_concrete(trees) and is_concrete(_nothing())


@functools.cache
def _hasty_options() -> dict[str, Any]:
    """Those of the options that this XLA knows."""

    def is_known(name: str) -> bool:
        try:
            return jax.jit(lambda: 0, compiler_options={name: _HASTY[name]}).lower().compile() is not None
        except jax.errors.JaxRuntimeError:
            return False

    return {name: _HASTY[name] for name in _HASTY if jax.default_backend() == "cpu" and is_known(name)}


def jit_hastily(function: Function) -> Function:
    """`eqx.filter_jit` for a program that runs a few times in a fit, and so takes longer to compile than to run."""
    careful = eqx.filter_jit(function)
    hasty = functools.cache(lambda: eqx.filter_jit(function, compiler_options=_hasty_options()))  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        small = sum(leaf.size for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)) <= _FEW_NUMBERS
        return (hasty() if small and is_eager(arguments) else careful)(*arguments)

    return cast(Function, call)
