"""Changes that leave the frames as they are, used to settle what a blind fit leaves open."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..numerics.elementary import abs2, cis, cyclic_centre, divide, filtered, plane_wave_phase, squared_frequency
from .coverage import dose_map, edge_share, lit_region
from .estimate import Geometry, Unknowns

# The ramp is refined at a longer lag only while the phase differences there agree this well.
_COHERENT = 0.3
# A pattern with the raster's period is taken for an artefact when it is this many times what chance would leave.
_SIGNIFICANT = 4.0
_COMPACT = 0.02


@eqx.filter_jit
def anchor(unknowns: Unknowns, geometry: Geometry) -> tuple[Unknowns, Geometry]:
    """Move each patch to the floor of its refined position, which is kept inside the object."""
    assert unknowns.shifts is not None
    shape, dtype = np.array(unknowns.object.shape), geometry.corners.dtype
    whole = jnp.floor(unknowns.shifts)
    corners, shifts = geometry.corners + whole.astype(dtype), unknowns.shifts - whole
    inside = corners % shape if geometry.periodic else jnp.clip(corners, 0, shape - unknowns.probe.shape[1:])
    if not geometry.periodic:
        shifts = shifts + (corners - inside)
    # Just below 1, adding the fraction to the corner could round up to the next pixel.
    shifts = jnp.clip(shifts, 0, 1 - 2e-7 * int(shape.max()))
    return unknowns._replace(shifts=shifts), eqx.tree_at(lambda g: g.corners, geometry, inside.astype(dtype))


@eqx.filter_jit
def level(unknowns: Unknowns, geometry: Geometry, period: tuple[int, ...] | None) -> Unknowns:
    """Move the object's phase ramp into the probe, and with it any pattern that repeats with the raster's period."""
    x, probe = unknowns.object, unknowns.probe
    lit = lit_region(dose_map(probe, geometry, x.shape))
    factor = _ramp(jnp.where(lit, x, 0))
    if period is not None:
        factor = factor * _grid_pattern(x / factor, lit, period)
    return unknowns._replace(object=x / factor, probe=probe * factor[*map(slice, probe.shape[1:])])


@eqx.filter_jit
def recentre(unknowns: Unknowns, first_probe: Complex[Array, "given *window"]) -> Unknowns:
    """Move the probe's centre of mass back to where it began, and the object with it. The far field cannot tell."""

    def moved(values: Array, shift: Array) -> Array:
        shape, axes = values.shape[-len(shift) :], range(-len(shift), 0)
        return jnp.fft.ifftn(
            jnp.fft.fftn(values, axes=axes) * cis(-plane_wave_phase(shift, shape, shift.dtype)), axes=axes
        )

    before, after = (cyclic_centre(abs2(probe).sum(axis=0)) for probe in (first_probe, unknowns.probe))
    shift = ((before - after + 0.5) % 1 - 0.5) * jnp.asarray(first_probe.shape[1:], before.dtype)
    # A beam that fills its window has no centre, and cannot be moved without wrapping.
    shift = jnp.where(edge_share(unknowns.probe, first_probe.shape[1:]) < _COMPACT, shift, 0)
    return unknowns._replace(object=moved(unknowns.object, shift), probe=moved(unknowns.probe, shift))


def _ramp(x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """The plane wave in x. Neighbouring pixels give it without wrapping, and longer lags make it accurate."""
    phase = jnp.zeros_like(x.real)
    for axis, side in enumerate(x.shape):
        slope = jnp.zeros((), phase.dtype)
        for lag in sorted({1, max(side // 16, 1), max(side // 3, 1)} - {side}):
            products = jnp.conj(jax.lax.slice_in_dim(x, 0, -lag, axis=axis)) * jax.lax.slice_in_dim(
                x, lag, None, axis=axis
            )
            total = products.sum() * cis(-slope * lag)
            slope += jnp.where(jnp.abs(total) > _COHERENT * jnp.abs(products).sum(), jnp.angle(total) / lag, 0)
        phase += slope * jnp.indices(x.shape, phase.dtype, sparse=True)[axis]
    return cis(phase)


def _grid_pattern(x: Complex[Array, "*shape"], lit: Bool[Array, "*shape"], period: tuple[int, ...]) -> Array:
    """x over its local mean, averaged over the raster's cells, where that is more than chance; otherwise 1."""
    blur = jnp.exp(-2 * np.pi**2 * (max(period) / 2) ** 2 * squared_frequency(x.shape, x.real.dtype))
    smooth = filtered(jnp.where(lit, x, 0), blur)
    smooth = jnp.where(lit, smooth * divide(1, filtered(lit.astype(blur.dtype), blur)), 0)
    cell = jnp.ravel_multi_index(tuple(jnp.indices(x.shape)), period, mode="wrap")

    def over_cells(values: Array) -> Float[Array, "*shape"]:
        return jnp.zeros(np.prod(period), values.dtype).at[cell].add(values)[cell]

    weight = over_cells(abs2(smooth))
    pattern = jnp.where(weight > 0, over_cells(jnp.conj(smooth) * x) * divide(1, weight), 1)
    chance = divide(over_cells(abs2(jnp.conj(smooth) * (x - pattern * smooth))), weight**2)
    artefact = (jnp.var(pattern) > _SIGNIFICANT * chance.mean()) & (jnp.abs(pattern).min() > 0.1)
    return jnp.where(artefact, pattern, 1)
