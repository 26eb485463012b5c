"""Compiled programs, kept from one run of the command to the next.

JAX's own cache spares the compiler, but a program must still be traced to be found there, which takes longer than a
small fit. Here it is found by its name and its arguments' structure. That says all only while every class among the
arguments is ours, so the shelf serves the command alone. Like JAX's cache, its folder must be one that the user trusts.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from ..machine import SHELF, processor

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"


def shelved(function: Callable[..., Any], options: dict[str, Any], consumes: bool) -> Callable[..., Any]:
    """`jax.jit` with these options for the compiler, for arguments that are trees of arrays."""
    if SHELF not in os.environ or jax.device_count() > 1 or jax.default_backend() != "cpu":
        return jax.jit(function, donate_argnums=range(consumes), compiler_options=options)
    programs: dict[Any, Any] = {}

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = (structure, *map(jax.typeof, leaves), jax.enable_x64.value)
        if (found := programs.get(key)) is None:
            name = hashlib.sha256(
                repr((_maker(), function.__module__, function.__name__, options, consumes, key)).encode()
            )
            path = Path(os.environ[SHELF], f"{function.__name__}-{name.hexdigest()}.program")
            consumed = range(len(jax.tree.leaves(arguments[:consumes])))
            found = programs[key] = _loaded(path) or _made(path, function, arguments, consumed, options)
        return jax.tree.unflatten(found[1], found[0](*leaves))

    return call


def _loaded(path: Path) -> tuple[Any, Any] | None:
    """The program from leaves to leaves, and the structure of its results."""
    with contextlib.suppress(Exception):  # Whatever is wrong with the file, the program can be made anew.
        stored = path.read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            program, results = pickle.loads(stored[32:])
            return deserialize_and_load(*program), jax.tree.structure(results)
    return None


def _made(
    path: Path, function: Callable[..., Any], arguments: Any, consumed: range, options: dict[str, Any]
) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(arguments)
    results: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        values, found = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(found)
        return values

    # JAX cannot serialise a program that it has read from its own cache, so this one is never put there.
    usual = getattr(jax.config, _LEAST_SECONDS)
    jax.config.update(_LEAST_SECONDS, float("inf"))
    try:
        program = jax.jit(flat, donate_argnums=consumed).lower(*leaves).compile(options)
    finally:
        jax.config.update(_LEAST_SECONDS, usual)
    with contextlib.suppress(Exception):
        stored = pickle.dumps((serialize(program), jax.tree.unflatten(results[0], [0] * results[0].num_leaves)))
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(hashlib.sha256(stored).digest() + stored)
        partial.replace(path)
    return program, results[0]


@functools.cache
def _maker() -> str:
    """All else that a program depends on: our source, the libraries, their settings, and the processor."""
    sources = [(path, path.stat().st_mtime_ns) for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "equinox", "numpy")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    return repr((sources, versions, settings, processor()))
