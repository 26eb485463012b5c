"""The optimiser's variables: changes of the unknowns, scaled so that the misfit curves about equally along each."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..numerics.elementary import abs2, cis, divide, sqrt, squared_frequency
from .coverage import dose_map, fast_length, probe_width, under_probe
from .estimate import Geometry, Unknowns, extended, local_unknowns, predict
from .frames import Batch
from .likelihood import Likelihood
import os
def K(n,d): return float(os.environ.get(n,d))

# Pixels with less than this share of the greatest dose move as if they had it: they hold mostly noise.
_DIM = K('DIM',0.01)
# The misfit's response to a phase wave is sampled at this many frequencies, with waves of this height in radians.
_SAMPLES = 10
_WAVE_HEIGHT = 0.1
# No phase mode is boosted by more than this over the pixels.
_MOST_BOOST = 1e4


class Freedom(NamedTuple):
    """What a stage may change: 1 frees an unknown and 0 holds it. Being values, they need no new compilation."""

    pixels: Float[ArrayLike, ""]
    """Whether pixels move freely. If not, the object changes by a smooth factor only, and can form no vortex."""
    cutoff: Float[ArrayLike, ""]
    """The highest frequency of that factor, in cycles a pixel."""
    probe: Float[ArrayLike, ""]
    shifts: Float[ArrayLike, ""]
    frame_scale: Float[ArrayLike, ""]
    background: Float[ArrayLike, ""]


class Variables(NamedTuple):
    """A change of the unknowns. Smooth fields are given by their spectra."""

    pixels: Array
    """The object becomes (x + pixels)·exp(smooth field)."""
    field: Array
    probe: Array | None = None
    """The probe changes in the same way, and then by a smooth phase on its spectrum: its aberrations."""
    probe_field: Array | None = None
    aberration: Array | None = None
    shifts: Array | None = None
    frame_scale: Array | None = None
    background: Array | None = None


class Chart(eqx.Module):
    """A map from a flat real vector to the unknowns, which takes zero to `centre`."""

    centre: Unknowns
    scales: Variables
    dose_weight: Array
    additive: Array
    amplitude_share: Array

    def zero(self) -> Float[Array, " n"]:
        return jnp.zeros(2 * sum(scale.size for scale in jax.tree.leaves(self.scales)), self.scales.pixels.dtype)

    def __call__(self, vector: Float[Array, " n"]) -> Unknowns:
        scales, structure = jax.tree.flatten(self.scales)
        parts = jnp.split(jax.lax.complex(*vector.reshape(2, -1)), np.cumsum([scale.size for scale in scales[:-1]]))
        change = structure.unflatten([s * part.reshape(s.shape) for s, part in zip(scales, parts, strict=True)])
        x, probe, shifts, frame_scale, background = self.centre

        inside = tuple(map(slice, x.shape))
        spectra = jnp.stack([self.amplitude_share * change.pixels, change.pixels, change.field])
        amplitude, phase, turn = jnp.fft.ifftn(spectra, axes=range(1, x.ndim + 1), norm="ortho")[:, *inside]
        detail = self.dose_weight * jax.lax.complex(amplitude.real, phase.imag)
        factor = (1 - self.additive) * detail
        x = (x + self.additive * detail) * jnp.exp(factor.real) * cis(factor.imag + turn.imag)
        if change.probe is not None:
            axes = range(1, probe.ndim)
            probe = (probe + change.probe) * jnp.exp(jnp.fft.ifftn(change.probe_field, norm="ortho"))
            aberration = cis(jnp.fft.ifftn(change.aberration, norm="ortho").imag)
            probe = jnp.fft.ifftn(jnp.fft.fftn(probe, axes=axes) * aberration, axes=axes)
        if change.shifts is not None:
            shifts = shifts + change.shifts.real
        if change.frame_scale is not None:
            frame_scale = frame_scale * jnp.exp(change.frame_scale.real)
            background = (jnp.sqrt(background) + change.background.real) ** 2
        return Unknowns(x, probe, shifts, frame_scale, background)


@eqx.filter_jit
def make_chart(unknowns: Unknowns, geometry: Geometry, likelihood: Likelihood, freedom: Freedom) -> Chart:
    """Scale each variable by the inverse square root of the Gauss–Newton matrix's diagonal entry.

    That alone leaves smooth phase changes slow, because they only tilt the beam a little. So they get variables of
    their own, scaled by how much the frames respond to each frequency.
    """
    x, probe = unknowns.object, unknowns.probe
    window_shape, dtype = probe.shape[1:], x.real.dtype
    dose = dose_map(probe, geometry, x.shape)
    exposure = dose * abs2(x)
    grid = x.shape if geometry.periodic else tuple(fast_length(d + d // 8) for d in x.shape)
    response = _phase_response(unknowns, geometry, likelihood, grid)
    width = probe_width(probe)

    def phase_scale(squared: Array) -> Array:
        return jnp.exp(-jnp.interp(jnp.log(squared + 1e-30) / 2, *response) / 2)

    squared = squared_frequency(grid, dtype)
    phase = phase_scale(squared)
    smooth = phase * jnp.exp(-squared / (2 * freedom.cutoff**2))
    slow = jnp.exp(-squared * width**2 * K('SP',2))
    typical = divide(jnp.sum(exposure**2), exposure.sum())
    detail = jnp.where(freedom.pixels > 0, 1, smooth * jnp.maximum(sqrt(1 - slow**2), 1e-3))
    field = jnp.where(freedom.pixels > 0, sqrt(phase**2 - 1), smooth * slow) * sqrt(divide(1, typical))
    dose_weight = jnp.where(freedom.pixels > 0, 1 / jnp.sqrt(dose + K('DIM',.01) * dose.max()), 1 / jnp.sqrt(typical * (dose / dose.max() + K('DS',.1))))

    frames = geometry.used.sum()
    transmitted = frames * exposure.sum() / dose.sum()
    probe_scale = freedom.probe * sqrt(divide(1, transmitted))
    squared = squared_frequency(window_shape, dtype)
    power = abs2(probe).sum(axis=0)
    spectrum = abs2(jnp.fft.fftn(probe, axes=range(1, probe.ndim), norm="ortho")).sum(axis=0)
    probe_field = K('PF',.5) * phase_scale(squared + 0.1 / width**2) * jnp.exp(-squared * width**2 / K('PC',2)) * jnp.sqrt(power.sum() / jnp.sum(power**2))
    spread = probe_width(jnp.sqrt(spectrum)[None])
    aberration = K('AB',5) * jnp.exp(-squared * spread**2 / K('AC',2)) * jnp.sqrt(spectrum.sum() / jnp.sum(spectrum**2))

    light = under_probe(abs2(x), probe, geometry).real
    shifts = None if unknowns.shifts is None else freedom.shifts * _shift_scale(x, probe, geometry, light)
    scales = Variables(
        pixels=detail,
        field=field,
        probe=jnp.full(probe.shape, probe_scale * jnp.maximum(freedom.pixels, K('PP',0))* K('PS',1)),
        probe_field=probe_scale * probe_field,
        aberration=probe_scale * aberration,
        shifts=shifts,
        frame_scale=freedom.frame_scale * jnp.sqrt(2 / (light + 0.01 * light.mean())),
        background=jnp.full(unknowns.background.shape, freedom.background * K('BS',1) * frames**-0.5),
    )
    return Chart(unknowns, jax.tree.map(lambda scale: scale.astype(dtype), scales), dose_weight, freedom.pixels, jnp.where(freedom.pixels > 0, 1, divide(K('AMP',.5), phase * jnp.maximum(sqrt(1 - slow**2), 1e-3))))


def _shift_scale(
    x: Complex[Array, "*shape"], probe: Complex[Array, "modes *window"], geometry: Geometry, light: Float[Array, " frames"]
) -> Float[Array, "frames axes"]:
    """A frame responds to a shift as far as the object's gradient under it is more than a tilt."""
    steps = jnp.stack([jnp.roll(x, -1, axis) - x for axis in range(x.ndim)])
    rough, tilt = jax.vmap(jax.vmap(lambda v: under_probe(v, probe, geometry)))(jnp.stack([abs2(steps), jnp.conj(x) * steps]))
    curvature = jnp.abs(rough.real - divide(abs2(tilt), light)).T
    return sqrt(divide(1, curvature + 0.2 * curvature.mean() + 1e-4 * light.mean()))


def _phase_response(
    unknowns: Unknowns, geometry: Geometry, likelihood: Likelihood, grid: tuple[int, ...]
) -> tuple[Float[Array, " samples"], Float[Array, " samples"]]:
    """The logarithms of some frequencies, and of the misfit's curvature along a phase wave of each, rising to 1.

    It is measured on a few frames of the estimate itself, so it holds for any probe, propagator and likelihood.
    """
    window_shape, dtype = unknowns.probe.shape[1:], unknowns.background.dtype
    axes = len(window_shape)
    index = jnp.linspace(0, len(geometry.corners) - 1, 2 * axes + 2).astype(int)[1:-1]
    local = local_unknowns(extended(unknowns, geometry), geometry, index)
    # A cosine and a sine along each axis, one on each of the frames.
    offsets = np.repeat((np.indices(window_shape).T - (np.array(window_shape) - 1) / 2).T, 2, axis=0).astype(dtype)
    quarter = np.tile([0, np.pi / 2], axes).reshape(-1, *[1] * axes).astype(dtype)
    frequencies = np.geomspace(min(0.5 / max(grid), 0.1), 0.35, _SAMPLES).astype(dtype)

    def expose(wave: Array) -> Array:
        phase = wave[0] * 2**0.5 * jnp.sin(2 * np.pi * wave[1] * offsets + quarter)
        return predict(local._replace(object=local.object * cis(phase)), geometry)

    waves = np.array([(0, 0), *((_WAVE_HEIGHT, frequency) for frequency in frequencies)], dtype)
    frames = jax.lax.map(expose, waves)
    plain = Batch(frames[0], jnp.ones_like(frames[0]), index)
    response = jax.lax.cummax(jax.lax.map(lambda changed: likelihood.value_and_slope(changed, plain)[0], frames[1:]))
    return jnp.log(frequencies), jnp.log(jnp.maximum(divide(response, response[-1]), 1 / _MOST_BOOST))
