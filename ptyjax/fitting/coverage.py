"""How the scan spreads the beam over the object."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..numerics.elementary import abs2, fast_length, filtered, squared_frequency
from ..numerics.implicit import Operator
from .estimate import Geometry

# A pixel counts as lit when it receives this share of the greatest dose.
_LIT_SHARE = 0.3


def _grid(shape: tuple[int, ...], geometry: Geometry) -> tuple[int, ...]:
    return shape if geometry.periodic else tuple(map(fast_length, shape))


def dose_map(
    probe: Complex[Array, "modes *window"], geometry: Geometry, shape: tuple[int, ...]
) -> Float[Array, "*shape"]:
    """The probe's intensity summed over all positions.

    A fraction of a pixel counts: at the rim of a sharp probe it can double the dose, and steps there would overshoot.
    """
    grid, corners, shares = _grid(shape, geometry), geometry.corners, geometry.used
    if geometry.shifts is not None:
        around = np.indices([2] * len(shape), np.int32).reshape(len(shape), -1).T[:, None]
        fractions = jnp.clip(geometry.shifts, 0, 1)
        corners = (corners + around) % np.array(grid, np.int32)
        shares = shares * jnp.where(around, fractions, 1 - fractions).prod(axis=2)
    visits = jnp.zeros(grid, probe.real.dtype).at[*jnp.unstack(corners, axis=-1)].add(shares)
    dose = jnp.fft.ifftn(jnp.fft.fftn(visits) * jnp.fft.fftn(abs2(probe).sum(axis=0), grid)).real
    return jnp.maximum(dose[*map(slice, shape)], 0)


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


def probe_width(probe: Complex[Array, "modes *window"]) -> Float[Array, ""]:
    """The RMS distance of the probe's power from its centre, along one axis, in pixels."""
    power = abs2(probe).sum(axis=0) / abs2(probe).sum()
    places = jnp.indices(power.shape, power.dtype).reshape(power.ndim, -1)
    offsets = places - jnp.sum(power.ravel() * places, axis=1, keepdims=True)
    return jnp.sqrt(jnp.sum(power.ravel() * offsets**2) / power.ndim)


def object_preconditioner(
    x: Complex[Array, "slices *shape"], probe: Complex[Array, "modes *window"], geometry: Geometry
) -> Operator:
    """A rough inverse Hessian for the object alone: each pixel over its dose, and more for smooth turns of phase."""
    dose = dose_map(probe, geometry, x.shape[1:])
    typical = jnp.sum(dose**2 * abs2(x[0])) / dose.sum()
    stiffness = 2 * np.pi**2 * probe_width(probe) ** 2 * squared_frequency(dose.shape, dose.dtype)
    softness = jnp.maximum(1 / (stiffness + 1e-3) - 1, 0) / typical

    def apply(g: Array) -> Array:
        turns = jax.vmap(filtered, (0, None))((jnp.conj(x) * g).imag, softness)
        return g / (dose + 0.005 * dose.max()) + 1j * x * turns

    return apply
