"""Compiling few programs, and compiling them quickly."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..machine import cores
from .shelf import shelved

Function = TypeVar("Function", bound=Callable[..., Any])

_LEVEL = "xla_backend_optimization_level"
# With these a CPU's programs compile three times as fast as with XLA's own choices, and run as fast.
_BRISK = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": cores(), _LEVEL: 1}
# This is three times as fast again, and makes XLA's own loops slow, but not the kernel, transforms or sums.
# Its transforms keep to one thread: how two share an odd number of lines, and so the last bit, differs from run to run.
_HASTY = _BRISK | {_LEVEL: 0, "xla_cpu_multi_thread_eigen": False}


def namespace(*trees: Any) -> Any:
    """NumPy, in which small sums need no compilation, unless there are JAX arrays among these."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


_nothing = jax.jit(lambda: 0)


def is_concrete(*trees: Any) -> bool:
    """Whether the values are at hand, as opposed to traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager(*trees: Any) -> bool:
    """Whether these have values, and what is computed from them will too, which it does not inside `jax.jit`."""
    return is_concrete(trees, _nothing())


def without_slopes(tree: Any) -> Any:
    """With no derivative. Under `jax.grad` alone, the values are then at hand."""
    return jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else jax.lax.stop_gradient(leaf), tree)


def in_precision(tree: Any, real: np.dtype) -> Any:
    """With arrays for numbers, and all that are not whole in the precision of this real type."""

    def cast(leaf: Any) -> Any:
        if not isinstance(leaf, int | float | complex | np.ndarray | np.generic | jax.Array):
            return leaf
        values = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        kinds: dict[str, Any] = {"f": real, "c": np.result_type(real, np.complex64), "i": np.int32}
        return values.astype(kinds.get(values.dtype.kind, values.dtype))

    return jax.tree.map(cast, tree)


def on_device(tree: Any) -> Any:
    """With JAX's arrays in place of NumPy's. Unlike `jnp.asarray`, this compiles nothing."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree)


def rounded_up(size: int) -> int:
    """One of four sizes to an octave, so that arrays of about the same size share their programs."""
    unit = 2 ** max(int(size).bit_length() - 3, 0)
    return -(-int(size) // unit) * unit


@functools.cache
def _knows_options() -> bool:
    try:
        return jax.default_backend() == "cpu" and bool(jax.jit(lambda: 0, compiler_options=_HASTY).lower().compile())
    except jax.errors.JaxRuntimeError:
        return False


def brisk_options(hastily: bool = False) -> dict[str, Any]:
    """For the compiler of this machine, but for those that the user has set."""
    options = (_HASTY if hastily else _BRISK) if _knows_options() else {}
    return {name: value for name, value in options.items() if name not in os.environ.get("XLA_FLAGS", "")}


@functools.cache
def compiled(function: Function, hastily: bool = False, consumes: bool = False) -> Function:
    """`jax.jit`, for a call that is not itself traced.

    Haste suits a program that spends little time in loops. One that `consumes` writes over its first argument.
    """
    return cast(Function, shelved(function, brisk_options(hastily), consumes))
