"""Whether the kernel may be used. Before its first use it must agree with XLA on a tiny case."""

import functools
from typing import Any

import jax
import numpy as np

from ..kernel.library import Unavailable, load
from ..numerics.compiling import compiled
from ..numerics.pairs import as_pairs
from .backends import BeamPath, Scene, misfit_and_slopes
from .exposure import Exposure
from .likelihood import Batch, Comparison, Likelihood
from .propagation import FarField

# Between them these sides use every radix, and leave vectors partly filled.
_SHAPE, _TOLERANCE = (24, 20), 1e-4


def kernel_serves(values: Any) -> bool:
    """Whether a program that is given arrays like this one, which is not traced, may call the kernel."""
    on_cpu = jax.default_backend() == "cpu" and getattr(jax.default_device.value, "platform", "cpu") == "cpu"
    return on_cpu and values.dtype in (np.float32, np.complex64) and obstacle() is None


def back_end() -> str:
    """Its name, for people."""
    if jax.default_backend() != "cpu":
        return f"XLA on {jax.default_backend().upper()}"
    return f"CPU kernel, {load()}" if obstacle() is None else f"XLA on the CPU, since {obstacle()}"


@functools.cache
def obstacle() -> str | None:
    """What keeps the kernel from running, if anything."""
    try:
        load()
        with jax.enable_x64(False):
            pairs = zip(*map(jax.tree.leaves, jax.device_get(compiled(_both_ways, True)(*_tiny_case()))), strict=True)
    except Unavailable as reason:
        return str(reason)
    except RuntimeError as error:
        return f"the kernel does not run with this jaxlib: {str(error).splitlines()[0]}"
    agrees = all(np.linalg.norm(own - other) <= _TOLERANCE * np.linalg.norm(other) for own, other in pairs)
    return None if agrees else "the kernel disagrees with it; please report that"


def _tiny_case() -> tuple[Any, ...]:
    rng = np.random.default_rng(0)
    x, probe = rng.normal(size=(2, 1, 27, 25, 2)).astype("f4").view("c8")[..., 0]
    ones, numbers = np.ones((2, 1), "f4"), np.arange(2, dtype="i4")
    exposure = Exposure(probe[:, : _SHAPE[0], : _SHAPE[1]], ones, rng.random((2, 1, 2), "f4"))  # type: ignore[arg-type]
    batch = Batch(rng.random((2, *_SHAPE), "f4"), numbers, numbers)  # type: ignore[arg-type]
    return x, np.array([[[0, 5]], [[3, 1]]], "i4"), Scene(exposure), batch


def _both_ways(x: Any, corners: Any, scene: Scene, batch: Batch) -> list[Any]:
    likelihood = Likelihood(Comparison.AMPLITUDE, 0.1, np.inf)
    paths = (BeamPath(FarField(), _SHAPE, has_kernel) for has_kernel in (True, False))
    return [misfit_and_slopes(as_pairs(x), corners, scene, path, likelihood, batch, as_pairs(x)) for path in paths]
