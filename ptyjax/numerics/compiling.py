"""Compiling few programs, and compiling them quickly."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from ..machine import cores
from .executable_cache import jit_and_keep

Function = TypeVar("Function", bound=Callable[..., Any])

_LEVEL = "xla_backend_optimization_level"
# With these, JAX 0.10 compiles a CPU's programs three times as fast as by its own choices, and they run as fast.
_OPTIMISED = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": cores(), _LEVEL: 1}
# This is three times as fast again, and makes XLA's own loops slow, but not the kernel, transforms or sums.
# Its transforms keep to one thread: how two share an odd number of lines, and so the last bit, differs from run to run.
_UNOPTIMISED = _OPTIMISED | {_LEVEL: 0, "xla_cpu_multi_thread_eigen": False}


@functools.cache
def compiled(function: Function, optimised: bool = True, donates: bool = False) -> Function:
    """`jax.jit`, for a call that is not itself traced.

    Args:
        optimised: Whether to optimise XLA's own loops. A program that spends little time in them is better without.
        donates: Whether it may write over its first argument.
    """
    return cast(Function, jit_and_keep(function, compiler_options(optimised), donates))


def compiler_options(optimised: bool = True) -> dict[str, Any]:
    """For the compiler of this machine, but for those that the user has set."""
    if jax.default_backend() == "gpu" and jax.process_count() > 1:  # Every process must come to the same bits.
        return {"xla_gpu_exclude_nondeterministic_ops": True}
    options = _OPTIMISED if optimised else _UNOPTIMISED
    return {name: value for name, value in options.items() if name in _usable_options()}


@functools.cache
def _usable_options() -> list[str]:
    """Each version of XLA refuses some options that others have."""
    if jax.default_backend() != "cpu":
        return []
    names = [name for name in _UNOPTIMISED if name not in os.environ.get("XLA_FLAGS", "")]
    return names if _are_accepted(names) else [name for name in names if _are_accepted([name])]


def _are_accepted(names: list[str]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options={name: _UNOPTIMISED[name] for name in names}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def rounded_up(size: int) -> int:
    """One of four sizes to an octave, so that arrays of about the same size share their programs."""
    unit = 2 ** max(int(size).bit_length() - 3, 0)
    return -(-int(size) // unit) * unit
