"""The kernel's two calls, on plain arrays of single precision. calls.cc receives them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..numerics.pairs import Pair
from .library import FRAMES, GRADIENTS

GIVEN_GRADIENT = 3
"""The distance in which the counts are the gradient in the ideal frames."""
# As calls.cc and fourier.h have them: the longest side, and its largest prime factor.
_WIDEST = 2**13
_LARGEST_RADIX = 127


class Optics(NamedTuple):
    """What the kernel has gradients in, besides the object. A shot is a shift, a focus, a tilt and a weight."""

    probe: Pair
    shots: Float[Array, "frames shots 7"]
    paths: Float[Array, "2 7"]
    """Two more shots. One's shift and focus act between slices, and the other's focus on the way to a near detector."""
    taps: Float[Array, "2 3"]
    background: Float[Array, "rows columns"]
    haze: Float[Array, " frames"]


def takes(shape: tuple[int, ...]) -> bool:
    """Whether it has a transform for frames of this shape."""
    smooth = math.lcm(*range(1, _LARGEST_RADIX + 1)) ** _WIDEST.bit_length()
    return len(shape) == 2 and all(side <= _WIDEST and smooth % side == 0 for side in shape)


def frames(x: Pair, corners: Int[Array, "frames shots 2"], optics: Optics, near_field: bool) -> Array:
    """The intensities that reach the detector, before its blur and background."""
    like = jax.ShapeDtypeStruct((len(corners), *optics.probe.re.shape[1:]), np.float32)
    return jax.ffi.ffi_call(FRAMES, like, vmap_method="sequential")(
        *x, *optics.probe, corners, optics.shots, optics.paths, near_field=near_field
    )  # type: ignore[return-value]


def gradients(
    x: Pair,
    corners: Int[Array, "frames shots 2"],
    optics: Optics,
    near_field: bool,
    data: tuple[Float[Array, "block rows columns"], Array, Array],
    levels: tuple[Any, Any],
    switches: tuple[Any, Any, Any],
    in_object: Pair,
) -> tuple[Float[Array, "frames 3"], Pair, Optics]:
    """Each frame's three sums, the object's gradient added to an earlier one, and the other gradients.

    Args:
        data: The counts, and each frame's row among them and its seed.
        levels: The likelihood's offset and saturation.
        switches: The distance, whether the gradient in the probe is wanted, and whether those in the shots' shifts,
            foci and tilts are.
    """
    counts, rows, seeds = data
    given = (*x, *optics.probe, corners, *optics[1:], counts, rows, seeds.astype(np.int32))
    given += (jnp.array(levels, np.float32), jnp.array(switches, np.int32), *in_object)  # type: ignore[assignment]
    shapes = [(len(rows), 3), *(leaf.shape for leaf in jax.tree.leaves((x, optics)))]
    like = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    aliases = {len(given) - 2: 1, len(given) - 1: 2}
    sums, *found = jax.ffi.ffi_call(GRADIENTS, like, input_output_aliases=aliases, vmap_method="sequential")(
        *given, near_field=near_field
    )
    in_object, in_optics = jax.tree.unflatten(jax.tree.structure((x, optics)), found)
    return sums, in_object, in_optics
