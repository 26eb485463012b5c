"""Whether the kernel may be used. Before its first use it must agree with NumPy on a tiny case."""

import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..kernel import calls
from ..kernel.library import Unavailable, load
from ..numerics.compiling import compiled
from ..numerics.pairs import Pair, as_pairs
from .likelihood import Distance

# Between them these sides use every kind of radix, and leave vectors partly filled.
_SHAPE = (24, 140)
_TOLERANCE = 1e-4
_OFFSET = 0.1


def kernel_serves(detector: tuple[int, ...], dtype: Any) -> bool:
    """Whether a program for such frames, if it runs on the default device, may call the kernel."""
    on_cpu = jax.default_backend() == "cpu" and getattr(jax.default_device.value, "platform", "cpu") == "cpu"
    return on_cpu and dtype == np.float32 and calls.takes(detector) and obstacle() is None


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
        with ThreadPoolExecutor(1) as outside:  # Another thread is outside any trace.
            pairs = zip(*outside.submit(_by_kernel_and_numpy).result(), strict=True)
    except Unavailable as reason:
        return str(reason)
    except RuntimeError as error:
        return f"the kernel does not run with this jaxlib: {str(error).splitlines()[0]}"
    agrees = all(np.linalg.norm(own - other) <= _TOLERANCE * np.linalg.norm(other) for own, other in pairs)
    return None if agrees else "the kernel disagrees with NumPy; please report that"


@jax.enable_x64(False)
def _by_kernel_and_numpy() -> list[list[Any]]:
    """One frame's misfit, under a probe that is shifted, and its gradients in the object and in the probe."""
    rng = np.random.default_rng(0)
    shift = (0.3, 0.6)
    x, probe = rng.normal(size=(2, 1, *_SHAPE, 2)).astype("f4").view("c8")[..., 0]
    counts = rng.random((1, *_SHAPE), "f4")
    rest = (np.zeros(shape, "f4") for shape in ((2, 7), (2, 3), _SHAPE, 1))
    optics = calls.Optics(as_pairs(probe), np.array([[[*shift, 0, 0, 0, 0, 1]]], "f4"), *rest)  # type: ignore[arg-type]
    misfit, *gradients = jax.device_get(
        compiled(_by_kernel, optimised=False)(as_pairs(x), as_pairs(0 * x), optics, counts)
    )

    ramp = np.exp(
        -2j * np.pi * np.add.outer(*(move * np.fft.fftfreq(n) for move, n in zip(shift, _SHAPE, strict=True)))
    )
    beam = np.fft.ifft2(np.fft.fft2(probe) * ramp)
    field = np.fft.fft2(beam * x, norm="ortho")
    amplitude = np.sqrt(abs(field) ** 2 + _OFFSET)
    miss = amplitude - np.sqrt(counts + _OFFSET)
    in_wave = np.fft.ifft2(2 * miss / amplitude * field, norm="ortho")
    expected = [np.sum(miss**2), in_wave * beam.conj(), np.fft.ifft2(np.fft.fft2(in_wave * x.conj()) * ramp.conj())]
    return [[misfit[0, 0], *(re + 1j * im for re, im in gradients)], expected]


def _by_kernel(x: Pair, zeros: Pair, optics: calls.Optics, counts: Any) -> tuple[Any, Pair, Pair]:
    first: Any = np.zeros(1, "i4")
    how = (counts, first, first), (_OFFSET, np.inf), (Distance.AMPLITUDE, 1, 1)
    sums, in_object, in_optics = calls.gradients(x, first.repeat(2)[None, None], optics, False, *how, zeros)
    return sums, in_object, in_optics.probe
