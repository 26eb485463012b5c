"""Changes that leave the frames as they are, used to settle what a blind fit leaves open."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..model.effect import Effect, Setting
from ..model.forward import moved_by, shift_probe
from ..numerics.control import is_eager, jit_hastily
from ..numerics.elementary import abs2, cis, cyclic_centre, divide, filtered, squared_frequency
from .coverage import dose_map, edge_share, lit_region
from .estimate import Estimate, Geometry
from .state import Fit, Job

# The ramp is refined at a longer lag only while the phase differences there agree this well.
_COHERENT = 0.3
# A pattern with the raster's period is taken for an artefact when it is this many times what chance would leave.
_SIGNIFICANT = 4.0
_COMPACT = 0.02
# A position may leave the scanned area by this many pixels, or by this share of the object's side.
_MARGIN, _MARGIN_SHARE = 8, 0.04


def with_room(fit: Fit, new: Sequence[Effect]) -> Fit:
    """Let the frames move, if a new effect moves them. Traced shapes cannot be cut back later, and get no margin."""
    estimate, geometry = fit.estimate, fit.geometry
    if geometry.has_margin or jax.eval_shape(lambda effects: moved_by(None, effects), new) is None:
        return fit
    margin = max(_MARGIN, round(_MARGIN_SHARE * max(estimate.object.shape[1:])))
    x, geometry = _padded(estimate.object, geometry, margin * (is_eager(fit) and not geometry.periodic))
    return fit._replace(estimate=estimate._replace(object=x), geometry=geometry)


@jit_hastily
def _padded(x: Complex[Array, "slices *shape"], geometry: Geometry, margin: int) -> tuple[Array, Geometry]:
    shifts = jnp.zeros(geometry.corners.shape, geometry.used.dtype) if geometry.shifts is None else geometry.shifts
    x = jnp.pad(x, [(0, 0)] + [(margin, margin)] * (x.ndim - 1), "edge")
    return x, dataclasses.replace(geometry, corners=geometry.corners + margin, shifts=shifts, has_margin=True)


def settled(job: Job, fit: Fit) -> Fit:
    """Let each effect fix its own gauge, and move each patch to the floor of its position, inside the object."""
    estimate, geometry = _settled(fit.estimate, fit.geometry, job.setting)
    return fit._replace(estimate=estimate, geometry=geometry)


def adapted(fit: Fit) -> Fit:
    """Let the priors learn from the estimate."""
    if all(type(effect)._adapted is Effect._adapted for effect in fit.estimate.effects):
        return fit
    return fit._replace(estimate=fit.estimate._replace(effects=_adapted(fit.estimate, fit.geometry, fit.prior_weight)))


@jit_hastily
def _adapted(estimate: Estimate, geometry: Geometry, prior_weight: Float[Array, ""]) -> tuple[Effect, ...]:
    dose = dose_map(estimate.probe, geometry, estimate.object.shape[1:])
    photons = divide(dose, 2 * prior_weight)
    return tuple(effect._adapted(estimate.waves, photons, lit_region(dose)) for effect in estimate.effects)


def half_turned(job: Job, fit: Fit) -> Fit:
    """A flat fit's twin: the raster turned by half, under the conjugate pupil. Only thickness tells the two apart."""
    return settled(job, fit._replace(**_half_turned(fit.estimate, fit.geometry)))


@jit_hastily
def _half_turned(estimate: Estimate, geometry: Geometry) -> dict[str, Any]:
    assert geometry.shifts is not None
    places = geometry.corners + geometry.shifts
    probe = jnp.fft.fftshift(jnp.fft.ifft2(jnp.conj(jnp.fft.fft2(jnp.fft.ifftshift(estimate.probe, (1, 2))))), (1, 2))
    shifts = places.max(axis=0) + places.min(axis=0) - places - geometry.corners
    return {"estimate": estimate._replace(probe=probe), "geometry": dataclasses.replace(geometry, shifts=shifts)}


@jit_hastily
def _settled(estimate: Estimate, geometry: Geometry, setting: Setting) -> tuple[Estimate, Geometry]:
    waves, effects = estimate.waves, []
    for effect in estimate.effects:
        fixed, waves = effect._settled(waves, setting._replace(used=geometry.used))
        effects.append(fixed)
    estimate = Estimate(waves.object, estimate.probe if geometry.fixed_probe else waves.probe, tuple(effects))
    moves = moved_by(None, effects)
    if moves is None or geometry.shifts is None:
        return estimate, geometry
    shape, shifts = np.array(estimate.object.shape[1:]), geometry.shifts + moves
    whole = jnp.floor(shifts)
    corners, shifts = geometry.corners + whole.astype(geometry.corners.dtype), shifts - whole
    inside = corners % shape if geometry.periodic else jnp.clip(corners, 0, shape - estimate.probe.shape[1:])
    if not geometry.periodic:
        shifts = shifts + (corners - inside)
    # Just below 1, adding the fraction to the corner could round up to the next pixel.
    shifts = jnp.clip(shifts, 0, 1 - 2e-7 * int(shape.max()))
    return estimate, dataclasses.replace(geometry, corners=inside.astype(geometry.corners.dtype), shifts=shifts - moves)


@jit_hastily
def level(estimate: Estimate, geometry: Geometry, period: tuple[int, ...] | None) -> Estimate:
    """Move the object's phase ramp into the probe, and with it any pattern that repeats with the raster's period."""
    x, probe = estimate.object.prod(axis=0), estimate.probe
    lit = lit_region(dose_map(probe, geometry, x.shape))
    factor = _ramp(jnp.where(lit, x, 0))
    if period is not None:
        factor = factor * _grid_pattern(x / factor, lit, period)
    slices = estimate.object.at[0].divide(factor)
    return estimate._replace(object=slices, probe=probe * factor[*map(slice, probe.shape[1:])])


@jit_hastily
def recentre(estimate: Estimate, first_probe: Complex[Array, "given *window"]) -> Estimate:
    """Move the probe's centre of mass back to where it began, and the object with it. The far field cannot tell."""

    def moved(values: Array, shift: Array) -> Array:
        return shift_probe(values, shift[None], 1)[0]

    before, after = (cyclic_centre(abs2(probe).sum(axis=0)) for probe in (first_probe, estimate.probe))
    shift = ((before - after + 0.5) % 1 - 0.5) * jnp.asarray(first_probe.shape[1:], before.dtype)
    # A beam that fills its window has no centre, and cannot be moved without wrapping.
    shift = jnp.where(edge_share(estimate.probe, first_probe.shape[1:]) < _COMPACT, shift, 0)
    return estimate._replace(object=moved(estimate.object, shift), probe=moved(estimate.probe, shift))


def _ramp(x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """The plane wave in x. Neighbouring pixels give it without wrapping, and longer lags make it accurate."""
    wave = jnp.ones((), x.dtype)
    for axis, side in enumerate(x.shape):
        slope = jnp.zeros((), x.real.dtype)
        for lag in sorted({1, max(side // 16, 1), max(side // 3, 1)} - {side}):
            products = jnp.conj(jax.lax.slice_in_dim(x, 0, -lag, axis=axis)) * jax.lax.slice_in_dim(
                x, lag, None, axis=axis
            )
            total = products.sum() * cis(-slope * lag)
            slope += jnp.where(jnp.abs(total) > _COHERENT * jnp.abs(products).sum(), jnp.angle(total) / lag, 0)
        wave = wave * cis(slope * jnp.indices(x.shape, slope.dtype, sparse=True)[axis])
    return wave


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
