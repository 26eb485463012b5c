"""Compiling few programs, and compiling them quickly."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from ..machine import cores
from .executable_cache import jit_and_keep

Function = TypeVar("Function", bound=Callable[..., Any])

_LEVEL = "xla_backend_optimization_level"
# With these, JAX 0.10 compiles a CPU's programs three times as fast as by its own choices, and they run as fast.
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


def _is_accepted(names: list[str]) -> bool:
    try:
        return bool(jax.jit(lambda: 0, compiler_options={name: _HASTY[name] for name in names}).lower().compile())
    except jax.errors.JaxRuntimeError:
        return False


@functools.cache
def _usable_options() -> list[str]:
    """Each version of XLA refuses some options that others have."""
    names = [name for name in _HASTY if name not in os.environ.get("XLA_FLAGS", "")]
    if jax.default_backend() != "cpu":
        return []
    return names if _is_accepted(names) else [name for name in names if _is_accepted([name])]


def brisk_options(hastily: bool = False) -> dict[str, Any]:
    """For the compiler of this machine, but for those that the user has set."""
    if jax.default_backend() == "gpu" and jax.process_count() > 1:  # Every process must come to the same bits.
        return {"xla_gpu_exclude_nondeterministic_ops": True}
    return {name: value for name, value in (_HASTY if hastily else _BRISK).items() if name in _usable_options()}


@functools.cache
def compiled(function: Function, hastily: bool = False, consumes: bool = False) -> Function:
    """`jax.jit`, for a call that is not itself traced.

    Haste suits a program that spends little time in loops. One that `consumes` writes over its first argument.
    """
    return cast(Function, jit_and_keep(function, brisk_options(hastily), consumes))
