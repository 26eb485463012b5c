"""How the scan spreads the beam over the object."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..numerics.elementary import abs2
from .estimate import Geometry
from .frames import Frames

# A pixel counts as lit when it receives this share of the greatest dose.
_LIT_SHARE = 0.3
# This many positions across the probe are overlap enough to find the right basin.
_ACROSS_PROBE = 4


def fast_length(least: int) -> int:
    """The first length from `least` up whose prime factors are 2, 3 and 5."""
    return next(n for n in range(least, 2 * least + 1) if math.gcd(n, 30**30) == n)


def _grid(shape: tuple[int, ...], geometry: Geometry) -> tuple[int, ...]:
    return shape if geometry.periodic else tuple(map(fast_length, shape))


def dose_map(
    probe: Complex[Array, "modes *window"], geometry: Geometry, shape: tuple[int, ...]
) -> Float[Array, "*shape"]:
    """The probe's intensity summed over all positions."""
    grid = _grid(shape, geometry)
    visits = jnp.zeros(grid, probe.real.dtype).at[tuple(geometry.corners.T)].add(geometry.used)
    dose = jnp.fft.ifftn(jnp.fft.fftn(visits) * jnp.fft.fftn(abs2(probe).sum(axis=0), grid)).real
    return jnp.maximum(dose[*map(slice, shape)], 0)


def under_probe(
    values: Complex[Array, "*shape"], probe: Complex[Array, "modes *window"], geometry: Geometry
) -> Complex[Array, " frames"]:
    """For each frame, the sum of `values` over its patch, weighted by the probe's intensity."""
    grid = _grid(values.shape, geometry)
    sums = jnp.fft.ifftn(jnp.fft.fftn(values, grid) * jnp.conj(jnp.fft.fftn(abs2(probe).sum(axis=0), grid)))
    return sums[tuple(geometry.corners.T)]


@eqx.filter_jit
def probe_width(probe: Complex[Array, "modes *window"]) -> Float[Array, ""]:
    """The side of the flat square beam that would light as many pixels."""
    power = abs2(probe).sum(axis=0)
    return (power.sum() ** 2 / jnp.sum(power**2)) ** (1 / power.ndim)


def lit_region(dose: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """The pixels that the scan determines well."""
    return dose >= _LIT_SHARE * dose.max()


def overlap(
    dose: Float[Array, "*shape"], probe: Complex[Array, "modes *window"], geometry: Geometry
) -> Float[Array, ""]:
    """How many frames share a typical photon's pixel: 1 if no two overlap."""
    return jnp.sum(dose**2) / (geometry.used.sum() * jnp.sum(abs2(probe).sum(axis=0) ** 2))


def edge_share(probe: Complex[Array, "modes *window"], detector: tuple[int, ...]) -> Float[Array, ""]:
    """The share of the probe's power in the outer sixteenth, on each side, of the window that the detector spans."""
    power = abs2(probe).sum(axis=0)
    rims = [max(0, max(k // 16, 1) - (k - n) // 2) for n, k in zip(power.shape, detector, strict=True)]
    return 1 - power[*(slice(rim, n - rim) for rim, n in zip(rims, power.shape, strict=True))].sum() / power.sum()


def restrict(frames: Frames, geometry: Geometry, chosen: Int[np.ndarray, " chosen"]) -> tuple[Frames, Geometry]:
    """The scan with only the chosen frames in use."""
    used = np.zeros(geometry.used.shape, geometry.used.dtype)
    used[chosen] = np.asarray(geometry.used)[chosen]
    return frames.pick(chosen), eqx.tree_at(lambda g: g.used, geometry, jnp.asarray(used))


def spread_frames(frames: Frames, geometry: Geometry, probe_width: float) -> tuple[Frames, Geometry]:
    """Thin a dense scan evenly, to one frame in each cell of a grid. A scan that is not dense is returned as it is."""
    live = np.flatnonzero(np.asarray(geometry.used))
    # Each cell gives a random one of its frames, because a regular choice would make a raster's artefacts.
    live = np.random.default_rng(0).permutation(live)
    cells = np.asarray(geometry.corners)[live] // max(1, round(probe_width / _ACROSS_PROBE))
    chosen = np.sort(live[np.unique(np.ravel_multi_index(tuple(cells.T), cells.max(axis=0) + 1), return_index=True)[1]])
    return restrict(frames, geometry, chosen) if 2 * len(chosen) < len(live) else (frames, geometry)
