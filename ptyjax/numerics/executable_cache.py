"""Compiled programs, kept from one run of the command to the next.

JAX's own cache spares the compiler, but a program must be traced before it can be found there, and that takes longer
than a small fit. Here a program is found without tracing, by all that its trace depends on: the content of ptyjax's
source, the function's place in it, the structure of its arguments, the libraries, JAX's settings and the processor.
That list is complete only for ptyjax's own functions and classes, so anything else is left to `jax.jit`.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.tree_util import PyTreeDef

from ..cache_folder import PROGRAM_SUFFIX, cache_folder
from ..machine import processor

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_DIGEST_BYTES = hashlib.sha256().digest_size
_PACKAGE = __name__.partition(".")[0]
_LOADED_AHEAD = 5

_loader = ThreadPoolExecutor(1)
_being_loaded: dict[Path, Future] = {}


class _Program(NamedTuple):
    executable: Callable[..., list[jax.Array]]
    """From the leaves of the arguments to those of the result."""
    result: Any
    """The structure of the result."""


def jit_and_keep(function: Callable[..., Any], options: dict[str, Any], donates: bool) -> Callable[..., Any]:
    """`jax.jit` with these options for the compiler, for arguments that are trees of arrays."""
    jitted = jax.jit(function, donate_argnums=range(donates), compiler_options=options)
    if not _is_ours(function) or getattr(function, "__closure__", True):
        return jitted
    programs: dict[Any, _Program | None] = {}

    def call(*arguments: Any) -> Any:
        if (folder := _usable_folder()) is None:
            return jitted(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        types = map(_type_of, leaves)
        key = (structure, *types, jax.enable_x64.value)
        if key not in programs:
            description = (function.__module__, function.__code__.co_firstlineno, options, donates, key)
            path = folder / f"{function.__name__}-{_digest(description)}{PROGRAM_SUFFIX}"
            if all(map(_is_ours, _parts_of(structure))):
                programs[key] = _fetch(path) or _make(path, function, arguments, donates, options)
            else:
                programs[key] = None
        program = programs[key]
        return jitted(*arguments) if program is None else program.result.unflatten(program.executable(*leaves))

    return call


def _type_of(leaf: Any) -> tuple[Any, ...]:
    """`jax.typeof` takes many times as long on NumPy's arrays, which a fit's programs have dozens of."""
    if type(leaf) is np.ndarray:
        return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype), False
    own = jax.typeof(leaf)
    return own.shape, own.dtype, own.weak_type


def _usable_folder() -> Path | None:
    """JAX's switches for its cache, and for debugging, hold for this one too."""
    settings: Any = jax.config
    is_debugging = settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_debug_infs
    is_one_cpu = jax.device_count() == 1 and jax.default_backend() == "cpu"
    return cache_folder() if settings.jax_enable_compilation_cache and is_one_cpu and not is_debugging else None


def _parts_of(structure: PyTreeDef) -> Iterator[Any]:
    """The classes in a tree, and the functions among its static fields."""
    if node := structure.node_data():
        yield node[0]
        yield from filter(callable, jax.tree.leaves(node[1]))
    for child in structure.children():
        yield from _parts_of(child)


def _is_ours(thing: Any) -> bool:
    return getattr(thing, "__module__", "").partition(".")[0] in (_PACKAGE, "builtins")


def _digest(description: Any) -> str:
    settings = {name: value for name, value in jax.config.values.items() if "cache" not in name and "log" not in name}
    return hashlib.sha256(repr((_environment(), settings, description)).encode()).hexdigest()


@functools.cache
def _environment() -> str:
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = [importlib.metadata.version(name) for name in ("jax", "jaxlib", "equinox", "numpy")]
    return repr((source.hexdigest(), versions, os.environ.get("XLA_FLAGS"), processor()))


def _fetch(path: Path) -> _Program | None:
    """The stored program, while a thread loads those that were wanted after it the last time.

    Loading all of a fit's programs takes a tenth of a small run, and needs no lock of Python's.
    """
    ahead = _being_loaded.pop(path, None)
    order = _order_of_use(path.parent)
    if path in order:
        place = order.index(path)
        del order[place]
        for later in order[place : place + _LOADED_AHEAD]:
            _being_loaded[later] = _being_loaded.get(later) or _loader.submit(_load, later)
    with contextlib.suppress(OSError):
        os.utime(path)  # That keeps the order, and spares the program from being evicted.
    return _load(path) if ahead is None or ahead.cancel() else ahead.result()


@functools.cache
def _order_of_use(folder: Path) -> list[Path]:
    """Of the programs that earlier runs have used, and this one has not yet."""
    with contextlib.suppress(OSError):
        return sorted(folder.glob(f"*{PROGRAM_SUFFIX}"), key=os.path.getmtime)
    return []


def _load(path: Path) -> _Program | None:
    with contextlib.suppress(Exception):  # Whatever is wrong with the file, the program can be made anew.
        stored = path.read_bytes()
        if stored[:_DIGEST_BYTES] == hashlib.sha256(stored[_DIGEST_BYTES:]).digest():
            executable, result = pickle.loads(stored[_DIGEST_BYTES:])
            return _Program(deserialize_and_load(*executable), jax.tree.structure(result))
    return None


def _make(path: Path, function: Callable[..., Any], arguments: Any, donates: bool, options: dict[str, Any]) -> _Program:
    leaves, structure = jax.tree.flatten(arguments)
    results: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        values, result = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(result)
        return values

    # JAX cannot serialise a program that it has read from its own cache, so this one is never put there.
    usual = getattr(jax.config, _LEAST_SECONDS)
    jax.config.update(_LEAST_SECONDS, float("inf"))
    try:
        donated = range(len(jax.tree.leaves(arguments[:donates])))
        # With JAX 0.12, the results of a loaded program have types that compare unequal to all others. These do not.
        plain = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves)]
        executable = jax.jit(flat, donate_argnums=donated).lower(*plain).compile(options)
    finally:
        jax.config.update(_LEAST_SECONDS, usual)
    partial = path.with_suffix(f".{os.getpid()}{PROGRAM_SUFFIX}")
    with contextlib.suppress(Exception):  # A program that cannot be stored can still be run.
        stored = pickle.dumps((serialize(executable), results[0].unflatten([0] * results[0].num_leaves)))
        partial.write_bytes(hashlib.sha256(stored).digest() + stored)
        partial.replace(path)
    return _Program(executable, results[0])
