"""The parts of the object that frames see."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, Shaped

from ..numerics.arrays import Values
from .propagation import Shape


def extend(x: Shaped[Values, "*shape"], window: Shape, periodic: bool) -> Shaped[Array, "*extended"]:
    """Repeat the start of a periodic object after its end, so that every patch is a plain slice."""
    after = [0] * (x.ndim - len(window)) + [n - 1 for n in window]
    return jnp.pad(x, [(0, n) for n in after], "wrap") if periodic else jnp.asarray(x)


def _axes(x: Values, corners: Values) -> tuple[tuple[int, ...], tuple[()], tuple[int, ...]]:
    return tuple(range(corners.ndim - 1, corners.ndim - 1 + x.ndim)), (), tuple(range(1, x.ndim))


def cut_patches(
    x: Shaped[Values, "slices *shape"], corners: Int[Values, "*frames axes"], window: Shape
) -> Shaped[Array, "*frames_slices_and_window"]:
    """The part of the object under the window at each corner. One outside the object is clamped."""
    numbers = jax.lax.GatherDimensionNumbers(*_axes(x, corners))
    return jax.lax.gather(x, corners, numbers, (len(x), *window), mode="clip")


def add_patches(
    x: Shaped[Values, "slices *shape"], corners: Int[Values, "*frames axes"], patches: Shaped[Array, "..."]
) -> Shaped[Array, "slices *shape"]:
    """x plus the adjoint of `cut_patches`."""
    return jax.lax.platform_dependent(x, corners, patches, cuda=_added_in_turn, default=_scattered)


def _added_in_turn(x: Array, corners: Array, patches: Array) -> Array:
    """Patches overlap, and on a GPU a scatter's contending additions are slow, and come in no fixed order."""

    def add(total: Array, placed: tuple[Array, Array]) -> tuple[Array, None]:
        corner, patch = placed
        start = (jnp.zeros_like(corner[0]), *corner.clip(0))
        return jax.lax.dynamic_update_slice(
            total, jax.lax.dynamic_slice(total, start, patch.shape) + patch, start
        ), None

    listed = corners.reshape(-1, corners.shape[-1]), patches.reshape(-1, *patches.shape[corners.ndim - 1 :])
    return jax.lax.scan(add, x, listed)[0]


def _scattered(x: Array, corners: Array, patches: Array) -> Array:
    return jax.lax.scatter_add(x, corners, patches, jax.lax.ScatterDimensionNumbers(*_axes(x, corners)), mode="clip")
