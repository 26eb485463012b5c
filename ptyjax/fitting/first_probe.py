"""Where a probe that is to be refined starts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.propagation import FarField, Propagator
from ..numerics.control import jit_hastily
from ..numerics.elementary import abs2, cis, cyclic_centre, divide, fill_gaps, frequency_grid, norm, sqrt

# Pairs of frames from which the defocus is measured.
_PAIRS = 48
# The least correlation between them that counts as seeing the same shadow image.
_SHADOW = 0.015


def _defocus_phase(mean: Float[Array, "*detector"], spread: Float[Array, ""]) -> Complex[Array, "*detector"]:
    """The factor on a spectrum that moves frequency k, counted from the beam's centre, by spread·k pixels."""
    offsets = [
        (k - c + 0.5) % 1 - 0.5
        for k, c in zip(frequency_grid(mean.shape, mean.dtype), cyclic_centre(mean), strict=True)
    ]
    return cis(-np.pi * spread * jax.tree.reduce(jnp.add, [k**2 for k in offsets]))


@jit_hastily
def shadow_pairs(
    corners: Int[Array, "frames axes"], shifts: Float[Array, "frames axes"] | None, mean: Float[Array, "*detector"]
) -> tuple[Int[Array, "2 pairs"], Float[Array, "pairs axes"]]:
    """Pairs of frames that lie about a tenth of a window apart, and the steps between them."""
    positions = corners.astype(mean.dtype) + (0.0 if shifts is None else shifts)
    first = np.linspace(0, len(positions) - 1, min(_PAIRS, len(positions))).astype(int)

    def partner(position: Array) -> Array:
        distances = jnp.linalg.norm(position - positions, axis=-1)
        return jnp.argmin(jnp.where(distances > 0, jnp.abs(distances - min(mean.shape) / 10), jnp.inf))

    second = jax.lax.map(partner, positions[first])
    return jnp.stack([first, second]), positions[first] - positions[second]


def shadow_spread(
    pairs: Float[Array, "2 pairs *detector"], steps: Float[Array, "pairs axes"], mean: Float[Array, "*detector"]
) -> Float[Array, ""]:
    """The defocus λz, in pixels squared, or 0 if the frames do not show one.

    Under a defocused beam a frame is a shadow image, in which frequency k sees the object at position + λz·k. So two
    nearby frames match after a shift of their distance over λz.
    """
    sides = np.array(mean.shape)
    candidates = np.outer([1, -1], sides.min() * np.geomspace(0.1, 10, 200)).ravel().astype(mean.dtype)

    def match(one: Array, other: Array, step: Array) -> Array:
        one, other = (jnp.nan_to_num(sqrt(frame) - jnp.sqrt(mean)) for frame in (one, other))
        correlation = jnp.fft.ifftn(jnp.conj(jnp.fft.fftn(one)) * jnp.fft.fftn(other)).real
        shifts = (step * sides.astype(mean.dtype))[:, None] / candidates
        found = jax.scipy.ndimage.map_coordinates(correlation, list(shifts), order=1, mode="wrap")
        # The two signs share whatever makes all frames alike; the shadow is in one of them only.
        found = jnp.where(
            (jnp.abs(shifts) < sides[:, None] / 2).all(axis=0), found - jnp.roll(found, len(found) // 2), 0
        )
        return divide(found, norm(one) * norm(other))

    scores = jax.vmap(match)(pairs[0], pairs[1], steps).mean(axis=0)
    return jnp.where(scores.max() > _SHADOW, jnp.asarray(candidates)[jnp.argmax(scores)], 0)


@jit_hastily
def probe_from_frames(
    pairs: Float[Array, "2 pairs *detector"],
    steps: Float[Array, "pairs axes"],
    mean: Float[Array, "*detector"],
    propagator: Propagator,
) -> Complex[Array, "1 *detector"]:
    """The mean frame's amplitude, carried back to the sample, with the defocus that the frames show."""
    # A bad pixel takes its neighbours' mean, or it would leave a hole in the beam.
    field = jnp.sqrt(fill_gaps(jnp.where(jnp.isnan(pairs).all(axis=(0, 1)), jnp.nan, mean), mean.ndim)) + 0j
    if isinstance(propagator, FarField):
        field = field * _defocus_phase(mean, shadow_spread(pairs, steps, mean))
    return propagator.backward(field)[None]


@jit_hastily
def aim_probe(
    probe: Complex[Array, "modes *window"], mean: Float[Array, "*detector"], propagator: Propagator
) -> Complex[Array, "modes *window"]:
    """Tilt a guess so that its far field falls where the light is."""
    if not isinstance(propagator, FarField):
        return probe
    own = abs2(propagator(probe[None], None, mean.shape)[0]).sum(axis=0) * (mean > 0)
    tilt = (cyclic_centre(mean) - cyclic_centre(own) + 0.5) % 1 - 0.5
    grids = frequency_grid(mean.shape, mean.dtype)
    # Light that is spread over the whole detector has no centre.
    peaked = jnp.stack([jnp.abs(jnp.sum(mean * cis(2 * np.pi * k))) for k in grids]) > 0.05 * mean.sum()
    pixels = jnp.indices(probe.shape[1:], mean.dtype)
    return probe * cis(2 * np.pi * jnp.sum(jnp.where(peaked, tilt, 0) * pixels.T, axis=-1).T)
