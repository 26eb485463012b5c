"""Finding the compiled kernel that suits this CPU, and telling JAX of it."""

import ctypes
import functools
import os
from pathlib import Path

import jax

FRAMES = "ptyjax_frames"
GRADIENTS = "ptyjax_gradients"
"""The names by which XLA knows the kernel's two calls."""
# The floats in a vector, for each set of instructions.
_LANES = {"avx512": 16, "avx2": 8, "baseline": 4}


class Unavailable(Exception):
    """Why the kernel cannot be used."""


@functools.cache
def load() -> str:
    """The name of the instructions that will run. PTYJAX_KERNEL may name narrower ones, or a folder of libraries."""
    wish = os.environ.get("PTYJAX_KERNEL", "")
    if wish == "0":
        raise Unavailable("PTYJAX_KERNEL=0 turns the kernel off")
    folder = Path(wish) if os.sep in wish else Path(__file__).parent
    if not (folder / "libbaseline.so").exists():
        raise Unavailable("the kernel was not built; install ptyjax again with a C++ compiler at hand")
    try:
        most = min(
            ctypes.CDLL(str(folder / "libbaseline.so")).ptyjax_cpu_lanes(), _LANES.get(wish, max(_LANES.values()))
        )
        name = next(name for name, lanes in _LANES.items() if lanes <= most and (folder / f"lib{name}.so").exists())
        library = ctypes.CDLL(str(folder / f"lib{name}.so"))
        for call in (FRAMES, GRADIENTS):
            jax.ffi.register_ffi_target(call, jax.ffi.pycapsule(getattr(library, call)), platform="cpu")
    except (OSError, AttributeError, RuntimeError) as error:
        raise Unavailable(f"the kernel does not load: {error}") from None
    return name
