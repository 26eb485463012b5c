"""Traced programs, kept from one run of the command to the next.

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

from ..machine import FRAMES, SHELF, SLOPES


def shelved(function: Callable[..., Any], jit: Callable[..., Any]) -> Callable[..., Any]:
    """`jit(function)`, for arguments that are trees of arrays."""
    if SHELF not in os.environ or jax.device_count() > 1:
        return jit(function)
    programs: dict[Any, Any] = {}

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        key = (structure, *map(jax.typeof, leaves), jax.enable_x64.value)
        if key not in programs:
            name = hashlib.sha256(repr((_maker(), function.__module__, function.__name__, key)).encode()).hexdigest()
            exported, results = _traced(Path(os.environ[SHELF], f"{name}.traced"), function, leaves, structure)
            programs[key] = jit(exported.call), results
        program, results = programs[key]
        # JAX would compile it again for every mixture of arguments that are on the device and on the host.
        return jax.tree.unflatten(results, program(*jax.device_put(leaves, jax.local_devices()[0])))

    return call


def _traced(path: Path, function: Callable[..., Any], leaves: list[Any], structure: Any) -> tuple[Any, Any]:
    """The program from leaves to leaves, and the structure of its results."""
    with contextlib.suppress(Exception):  # Whatever is wrong with the file, the program can be traced anew.
        program, results = pickle.loads(path.read_bytes())
        return jax.export.deserialize(program), jax.tree.structure(results)
    found: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        values, results = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        found.append(results)
        return values

    unchecked = list(map(jax.export.DisabledSafetyCheck.custom_call, (FRAMES, SLOPES)))
    exported = jax.export.export(jax.jit(flat), disabled_checks=unchecked)(*leaves)
    with contextlib.suppress(Exception):
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(
            pickle.dumps((exported.serialize(), jax.tree.unflatten(found[0], [0] * found[0].num_leaves)))
        )
        partial.replace(path)
    return exported, found[0]


@functools.cache
def _maker() -> str:
    """All else that a trace depends on: our source, the libraries, their settings, and the kind of device."""
    sources = [(path, path.stat().st_mtime_ns) for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
    versions = [sys.modules[name].__version__ for name in ("jax", "jaxlib", "equinox", "numpy")]
    settings = sorted(item for item in os.environ.items() if item[0].startswith("JAX_"))
    return repr((sources, versions, settings, jax.default_backend()))
