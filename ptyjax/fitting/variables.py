"""The optimiser's variables: changes of the unknowns, scaled so that the misfit curves about equally along each."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..numerics.elementary import abs2, cis, divide, sqrt, squared_frequency
from ..numerics.implicit import Operator
from .coverage import dose_map, fast_length, probe_width, under_probe
from .estimate import Geometry, Unknowns
from .likelihood import Comparison, Likelihood
from .response import phase_softness

# Pixels with less than this share of the greatest dose move as if they had it, since they hold mostly noise. Smooth
# changes, which reach into the dark, are held back more.
_DIM, _DIM_WHEN_SMOOTH = 0.005, 0.05
# The frames respond to amplitude more than to phase, and a smooth field overlaps the pixels' own variables.
_AMPLITUDE_STEP, _PROBE_FIELD_STEP = 0.5, 0.7


class Freedom(NamedTuple):
    """What a stage may change: 1 frees an unknown and 0 holds it. Being values, they need no new compilation."""

    pixels: Float[Array, ""]
    """Whether pixels move freely. If not, the object changes by a smooth factor only, and can form no vortex."""
    cutoff: Float[Array, ""]
    """The highest frequency of that factor, in cycles a pixel."""
    aberration: Float[Array, ""]
    """How much further the probe's aberrations may step than its pixels."""
    shifts: Float[Array, ""]
    frame_scale: Float[Array, ""]
    background: Float[Array, ""]


class Variables(NamedTuple):
    """A change of the unknowns, or the scale of each variable. Fields are spectra. What is held has None."""

    detail: Array
    """The object's change, weighted by the dose: added to it, or with smooth changes only, put in an exponent."""
    turn: Array
    """A slow rotation of the object's phase."""
    probe: Array | None
    probe_fields: Array | None
    """Smooth changes of the probe's amplitude, of its phase, and of its spectrum's phase."""
    shifts: Array | None
    frame_scale: Array
    background: Array


class Chart(eqx.Module):
    """A map from a flat real vector to the unknowns, which takes zero to `centre`."""

    centre: Unknowns
    scales: Variables
    amplitude_share: Float[Array, "*grid"]
    """The scale of the detail's real part, relative to its imaginary part."""
    dose_weight: Float[Array, "*shape"]
    additive: Float[Array, ""]

    def zero(self) -> Float[Array, " n"]:
        return jnp.zeros(2 * sum(scale.size for scale in jax.tree.leaves(self.scales)), self.additive.dtype)

    def __call__(self, vector: Float[Array, " n"]) -> Unknowns:
        scales, structure = jax.tree.flatten(self.scales)
        parts = jnp.split(jax.lax.complex(*vector.reshape(2, -1)), np.cumsum([scale.size for scale in scales[:-1]]))
        change = jax.tree.unflatten(
            structure, [s * part.reshape(s.shape) for s, part in zip(scales, parts, strict=True)]
        )
        x, probe, shifts, frame_scale, background = self.centre
        axes = range(1, probe.ndim)

        spectra = jnp.stack([self.amplitude_share * change.detail, change.detail, change.turn])
        amplitude, phase, turn = jnp.fft.ifftn(spectra, axes=axes, norm="ortho")[:, *map(slice, x.shape)]
        detail = self.dose_weight * jax.lax.complex(amplitude.real, phase.imag)
        exponent = (1 - self.additive) * detail
        x = (x + self.additive * detail) * jnp.exp(exponent.real) * cis(exponent.imag + turn.imag)

        if change.probe is not None:
            amplitude, phase, aberration = jnp.fft.ifftn(change.probe_fields, axes=axes, norm="ortho").real
            probe = (probe + change.probe) * jnp.exp(amplitude) * cis(phase)
            probe = probe + jnp.fft.ifftn(jnp.fft.fftn(probe, axes=axes) * (cis(aberration) - 1), axes=axes)
        return Unknowns(
            x,
            probe,
            shifts if change.shifts is None else shifts + change.shifts.real,
            frame_scale * jnp.exp(change.frame_scale.real),
            (jnp.sqrt(background) + change.background.real) ** 2,
        )


@eqx.filter_jit
def make_chart(unknowns: Unknowns, geometry: Geometry, likelihood: Likelihood, freedom: Freedom) -> Chart:
    """Scale each variable by the inverse square root of the Gauss–Newton matrix's diagonal entry.

    That alone leaves smooth phase changes slow, because they only tilt the beam a little. So they get variables of
    their own, scaled by how much the frames respond to each frequency.
    """
    x, probe = unknowns.object, unknowns.probe
    dose, frames = dose_map(probe, geometry, x.shape), geometry.used.sum()
    exposure = dose * abs2(x)
    typical = divide(jnp.sum(exposure**2), exposure.sum())
    # A margin keeps the smooth fields from joining opposite borders of an open object.
    grid = x.shape if geometry.periodic else tuple(fast_length(d + d // 8) for d in x.shape)
    softness = phase_softness(unknowns, geometry, likelihood, max(grid))

    squared, free = squared_frequency(grid, dose.dtype), freedom.pixels > 0
    soft = softness(squared)
    smooth = soft * jnp.exp(-squared / (2 * freedom.cutoff**2))
    slow = jnp.exp(-2 * squared * probe_width(probe) ** 2)
    fast = jnp.maximum(sqrt(1 - slow**2), 1e-3)
    felt = jnp.where(free, dose + _DIM * dose.max(), typical * (dose / dose.max() + _DIM_WHEN_SMOOTH))

    probe_step = sqrt(divide(dose.sum(), frames * exposure.sum()))
    light = under_probe(abs2(x), probe, geometry).real
    moves = unknowns.shifts is not None and "shifts" not in geometry.holds
    scales = Variables(
        detail=jnp.where(free, 1, smooth * fast),
        turn=jnp.where(free, sqrt(soft**2 - 1), smooth * slow) * sqrt(divide(1, typical)),
        probe=jnp.full(probe.shape, probe_step * freedom.pixels),
        probe_fields=probe_step * _probe_field_scales(probe, softness, freedom.aberration),
        shifts=freedom.shifts * _shift_scales(x, probe, geometry, light) if moves else None,
        frame_scale=freedom.frame_scale * sqrt(divide(2, light + 0.01 * light.mean())),
        background=jnp.full(unknowns.background.shape, freedom.background * frames**-0.5),
    )
    if "probe" in geometry.holds:
        scales = scales._replace(probe=None, probe_fields=None)
    amplitude_share = jnp.where(free, 1, _AMPLITUDE_STEP / (soft * fast))
    return Chart(unknowns, scales, amplitude_share, sqrt(divide(1, felt)), freedom.pixels)


def _probe_field_scales(
    probe: Complex[Array, "modes *window"], softness: Callable[[Array], Array], aberration: Float[Array, ""]
) -> Float[Array, "3 *window"]:
    """Each field varies about once across the beam: in real space for the first two, on the detector for the third."""
    squared = squared_frequency(probe.shape[1:], probe.real.dtype)

    def smooth_over(wave: Array) -> Array:
        power = abs2(wave).sum(axis=0)
        return jnp.exp(-squared * probe_width(wave) ** 2 / 2) * jnp.sqrt(power.sum() / jnp.sum(power**2))

    own = _PROBE_FIELD_STEP * smooth_over(probe)
    spectrum = jnp.fft.fftn(probe, axes=range(1, probe.ndim), norm="ortho")
    return jnp.stack([own, own * softness(squared + 0.1 / probe_width(probe) ** 2), aberration * smooth_over(spectrum)])


def _shift_scales(
    x: Complex[Array, "*shape"],
    probe: Complex[Array, "modes *window"],
    geometry: Geometry,
    light: Float[Array, " frames"],
) -> Float[Array, "frames axes"]:
    """A frame responds to a shift as far as the object's gradient under it is more than a tilt."""
    steps = jnp.stack([jnp.roll(x, -1, axis) - x for axis in range(x.ndim)])
    weigh = jax.vmap(jax.vmap(lambda values: under_probe(values, probe, geometry)))
    rough, tilt = weigh(jnp.stack([abs2(steps), jnp.conj(x) * steps]))
    curvature = jnp.abs(rough.real - divide(abs2(tilt), light)).T
    return sqrt(divide(1, curvature + 0.2 * curvature.mean() + 1e-4 * light.mean()))


def object_preconditioner(unknowns: Unknowns, geometry: Geometry) -> Operator:
    """The chart's scaling as an approximate inverse Hessian for the object alone, up to a factor."""
    offset = 1e-3 * abs2(unknowns.object).mean() * abs2(unknowns.probe).sum() / unknowns.background.size
    likelihood = Likelihood(jnp.int32(Comparison.AMPLITUDE), offset, offset, jnp.inf * offset)
    chart = make_chart(unknowns, geometry, likelihood, Freedom(*jnp.array([1, 1, 0, 0, 0, 0], offset.dtype)))
    _, forward = jax.linearize(lambda vector: chart(vector).object, chart.zero())
    return lambda g: forward(*jax.linear_transpose(forward, chart.zero())(jnp.conj(g)))
