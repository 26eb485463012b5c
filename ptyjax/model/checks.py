"""Conversion and checking of arrays at the library's edge. Values are checked wherever they are not traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from ..errors import InputError
from ..machine import free_memory
from ..numerics.arrays import is_concrete, on_device
from ..numerics.elementary import complex_type


def fails(values: Any, test: Callable[[np.ndarray], Any]) -> bool:
    """Whether some value fails a test. Traced values cannot be tested, and pass."""
    return is_concrete(values) and not np.all(test(np.asarray(values)))


def as_array(values: Any, name: str = "window") -> Inexact[Any, "..."]:
    """A NumPy or JAX array of at least single precision. Integers take JAX's default float type."""
    if not isinstance(values, jax.Array):
        try:
            values = np.asarray(values)
        except ValueError as error:
            raise InputError(f"'{name}' must be an array of numbers: {error}") from None
        if values.dtype.kind not in "buifc":
            raise InputError(f"'{name}' must be an array of numbers, not of {values.dtype}")
    dtype: np.dtype
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        dtype = np.dtype(float)
    elif jnp.issubdtype(values.dtype, jnp.complexfloating):
        dtype = np.dtype(np.complex64 if values.dtype.itemsize <= 8 else complex)
    else:
        dtype = np.dtype(np.float32 if values.dtype.itemsize <= 4 else float)
    if values.size == 0:
        raise InputError(f"'{name}' is empty: its shape is {values.shape}")
    return values if values.dtype == (dtype := jax.dtypes.canonicalize_dtype(dtype)) else values.astype(dtype)


def as_numbers(name: str, values: Any) -> Inexact[Array, "..."]:
    """The same as a JAX array, which later changes of the user's own do not reach."""
    values = as_array(values, name)
    return values if isinstance(values, jax.Array) else jax.device_put(values, may_alias=False)


def as_intensities(y: Any) -> Float[Array, "..."]:
    """Real measurements as a JAX array."""
    y = as_numbers("intensities", y)
    if jnp.iscomplexobj(y):
        raise InputError("'intensities' must be real: pass |field|², not the field")
    return y


def as_window(window: Any, like: Inexact[Array, "..."], name: str = "window") -> Complex[Array, "..."]:
    """A finite, non-zero window, as a complex array with the precision of `like`."""
    window = as_array(window, name)
    if window.ndim == 0:
        raise InputError(f"'{name}' must have at least one axis")
    require_signal(name, window)
    return on_device(window.astype(complex_type(like)))


def require_finite(name: str, values: Inexact[ArrayLike, "..."]) -> None:
    """Refuse NaN and infinity."""
    if fails(values, np.isfinite):
        raise InputError(f"'{name}' holds NaN or infinite values")


def require_signal(name: str, values: Inexact[ArrayLike, "..."]) -> None:
    """Refuse NaN, infinity, and an array of zeros."""
    require_finite(name, values)
    if fails(values, np.any):
        raise InputError(f"'{name}' is zero everywhere")


def require_fit(window: tuple[int, ...], shape: tuple[int, ...], name: str = "window") -> None:
    """Refuse a window that is longer than the object, or has other axes."""
    if len(window) != len(shape):
        raise InputError(f"'{name}' has {len(window)} axes {window}, but the object has {len(shape)} {shape}")
    if any(n > d for n, d in zip(window, shape, strict=True)):
        raise InputError(f"'{name}' of shape {window} is longer than the object, of shape {shape}")


def require_detector(detector: tuple[int, ...], window: tuple[int, ...], near_field: bool) -> None:
    """Refuse frames that are smaller than the window, or in the near field of any other shape."""
    if near_field and detector != window:
        raise InputError(f"'window' has shape {window}, but in the near field it must match the frames, of {detector}")
    if any(k < n for k, n in zip(detector, window, strict=True)):
        raise InputError(f"'window' of shape {window} needs at least as many frequencies, but frames have {detector}")


def require_memory(job: str, size: float, advice: str) -> None:
    """Refuse a job of more bytes than the device has free."""
    if size > (room := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or free_memory()):
        raise InputError(f"{job} needs about {size / 2**30:.3g} GiB, and there are {room / 2**30:.3g}: {advice}")


def as_length(name: str, value: Any) -> Float[Array, "..."]:
    """A positive physical quantity, or one for each axis."""
    length = as_numbers(name, value)
    usable = not jnp.iscomplexobj(length) and length.ndim <= 1
    if not usable or fails(value, lambda v: (v > 0) & np.isfinite(v)):
        raise InputError(f"'{name}' must be positive and finite, not {value}")
    return length


def per_axis(name: str, value: Any, axes: int) -> tuple[int, ...]:
    """One positive integer for each axis, from one for all or from a sequence."""
    values = np.atleast_1d(value)
    if values.dtype.kind not in "iu" or values.shape not in ((1,), (axes,)) or (values < 1).any():
        raise InputError(f"'{name}' must be a positive integer, or one for each of {axes} axes, not {value!r}")
    return tuple(np.broadcast_to(values, axes).tolist())


def is_optimizer(value: Any) -> bool:
    """Whether it is one of optax's, which is slow to import."""
    return isinstance(value, tuple) and all(callable(getattr(value, name, None)) for name in ("init", "update"))
