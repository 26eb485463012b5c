"""The magnitudes of x from its band."""

import math
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..errors import InputError
from ..numerics.eigenvector import top_eigenvector
from ..numerics.elementary import abs2, peak_of, phasor, sqrt
from ..numerics.implicit import Operator
from .band import Band, Shape

MagnitudeMethod = Literal["block", "diagonal"]

# Entries of the blocks that are held at once: about what fits a processor's cache.
_ENTRIES_AT_ONCE = 2**17
_MOST_STEPS = 200


@eqx.filter_jit
def magnitudes(band: Band, method: MagnitudeMethod = "block") -> Float[Array, "*shape"]:
    """|x|, by the block method of the paper's experiments or, as in its algorithm boxes, from the main diagonal.

    The block method takes √λ |v| from the top eigenpair of every cyclic δ × δ block and averages over the blocks that
    hold a pixel. It is the more accurate under noise. Where the window has zeros, a block has only its other pixels.
    """
    require_magnitude_method(method)
    scale = peak_of(band.diagonals)
    diagonals = band.diagonals * (1 / scale)
    if method == "diagonal":
        return jnp.sqrt(scale) * sqrt(diagonals[0].real)

    shape = band.diagonals.shape[1:]
    offsets, lag_of, anchor, upper = _block_layout(band.window_shape)
    corners = jnp.indices(shape).reshape(len(shape), -1).T
    flat = diagonals.reshape(len(diagonals), -1)
    is_seen = jnp.ones(len(offsets), bool) if band.support is None else band.support.ravel()

    def pixels_of(corner: Int[Array, " axes"]) -> Int[Array, " size"]:
        return jnp.ravel_multi_index(tuple((corner + offsets).T), shape, mode="wrap")

    def estimate(corner: Int[Array, " axes"]) -> Float[Array, " size"]:
        entries = flat[:, pixels_of(corner)][lag_of, anchor]
        block = jnp.where(upper, jnp.conj(entries), entries) * jnp.outer(is_seen, is_seen)
        peak = peak_of(block)
        block = block * (1 / peak)
        column = block[:, jnp.argmax(jnp.diagonal(block).real)]
        # Every entry gets a share, in case the block falls into parts.
        start = is_seen * (column + 1e-2 * phasor(column))
        return is_seen * jnp.sqrt(peak) * sqrt(abs2(top_eigenvector(_Block(block), start, _MOST_STEPS)))

    batch = min(len(corners), max(1, _ENTRIES_AT_ONCE // len(offsets) ** 2))
    estimates = jax.lax.map(jax.checkpoint(estimate), corners, batch_size=batch)
    total = jnp.zeros(math.prod(shape), estimates.dtype).at[jax.vmap(pixels_of)(corners)].add(estimates)
    return total.reshape(shape) * (jnp.sqrt(scale) / is_seen.sum(dtype=total.dtype))


def require_magnitude_method(method: str) -> None:
    """Refuse an unknown method."""
    if method not in ("block", "diagonal"):
        raise InputError(f"'magnitudes' must be 'block' or 'diagonal', not {method!r}")


class _Block(eqx.Module):
    entries: Complex[Array, "size size"]

    def apply(self, v: Complex[Array, " size"]) -> Complex[Array, " size"]:
        return jnp.sum(self.entries * v, axis=1)

    def preconditioner(self, v: Complex[Array, " size"]) -> Operator:
        return lambda r: r


def _block_layout(window_shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """A block's pixel offsets and, for each entry, its stored lag, its pixel there, and if it is mirrored."""
    offsets = np.indices(window_shape).reshape(len(window_shape), -1).T
    full = tuple(2 * n - 1 for n in window_shape)
    difference = offsets[:, None] - offsets[None] + np.array(window_shape) - 1
    signed = np.ravel_multi_index(tuple(np.moveaxis(difference, -1, 0)), full) - math.prod(full) // 2
    rows, columns = np.indices(signed.shape)
    return offsets, np.abs(signed), np.minimum(rows, columns), signed < 0
