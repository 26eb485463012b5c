"""The optimiser's variables: changes of the unknowns, scaled so that the misfit curves about equally along each."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.scan import Scan
from ..numerics.elementary import abs2, cis, divide, sqrt, squared_frequency
from ..numerics.implicit import Operator
from .coverage import dose_map, fast_length
from .estimate import Geometry, Unknowns, bare_estimate, extended, local_unknowns, predict
from .frames import Batch
from .likelihood import Likelihood

# Pixels with less than this share of the greatest dose move as if they had it: they hold mostly noise.
_DIM = 0.01
# The misfit's response to a phase wave is sampled at this many frequencies, with waves of this height in radians.
_SAMPLES = 10
_WAVE_HEIGHT = 0.1
# No phase mode is boosted by more than this over the pixels.
_MOST_BOOST = 1e4


class Freedom(NamedTuple):
    """Which unknowns a stage may change: 1 frees one and 0 holds it. Being values, they need no new compilation."""

    probe: Float[Array, ""]


class Variables(NamedTuple):
    """A change of the unknowns. The object becomes (x + pixels)·exp(i·phase), with the phase given by its spectrum."""

    pixels: Array
    phase: Array
    probe: Array


class Chart(eqx.Module):
    """A map from a flat real vector to the unknowns, which takes zero to `centre`."""

    centre: Unknowns
    scales: Variables

    def zero(self) -> Float[Array, " n"]:
        return jnp.zeros(2 * sum(scale.size for scale in self.scales), self.scales.pixels.dtype)

    def __call__(self, vector: Float[Array, " n"]) -> Unknowns:
        parts = jnp.split(jax.lax.complex(*vector.reshape(2, -1)), np.cumsum([s.size for s in self.scales[:-1]]))
        change = Variables(*(scale * part.reshape(scale.shape) for scale, part in zip(self.scales, parts, strict=True)))
        x, probe = self.centre.object, self.centre.probe
        phase = jnp.fft.ifftn(change.phase, norm="ortho").imag[*map(slice, x.shape)]
        return self.centre._replace(object=(x + change.pixels) * cis(phase), probe=probe + change.probe)


@eqx.filter_jit
def make_chart(unknowns: Unknowns, geometry: Geometry, likelihood: Likelihood, freedom: Freedom) -> Chart:
    """Scale each variable by the inverse square root of the Gauss–Newton matrix's diagonal entry.

    That alone leaves smooth phase changes slow, because they only tilt the beam a little. So they get variables of
    their own, scaled by how much the frames respond to each frequency.
    """
    x, probe = unknowns.object, unknowns.probe
    dose = dose_map(probe, geometry, x.shape)
    exposure = dose * abs2(x)
    grid = x.shape if geometry.periodic else tuple(fast_length(d + d // 8) for d in x.shape)
    boost = jnp.minimum(1 / _phase_response(unknowns, geometry, likelihood, grid), _MOST_BOOST) - 1
    phase = sqrt(boost * divide(exposure.sum(), jnp.sum(exposure**2))).at[(0,) * x.ndim].set(0)
    transmitted = len(geometry.corners) * exposure.sum() / dose.sum()
    probe_scale = jnp.full(probe.shape, freedom.probe * sqrt(divide(1, transmitted)))
    return Chart(unknowns, Variables(1 / jnp.sqrt(dose + _DIM * dose.max()), phase, probe_scale))


def object_preconditioner(
    x: Complex[Array, "*shape"], probe: Complex[Array, "modes *window"], scan: Scan, detector: tuple[int, ...]
) -> Operator:
    """The chart's scaling as an approximate inverse Hessian for the object alone, up to a factor."""
    unknowns, geometry = bare_estimate(x, probe, scan, detector)
    offset = 1e-3 * abs2(x).mean() * abs2(probe).sum() / math.prod(detector)
    chart = make_chart(unknowns, geometry, Likelihood(offset), Freedom(0 * offset))
    _, forward = jax.linearize(lambda vector: chart(vector).object, chart.zero())
    return lambda g: forward(*jax.linear_transpose(forward, chart.zero())(jnp.conj(g)))


def _phase_response(
    unknowns: Unknowns, geometry: Geometry, likelihood: Likelihood, grid: tuple[int, ...]
) -> Float[Array, "*grid"]:
    """The misfit's curvature along a phase wave of each frequency, relative to a single pixel's, made to rise to 1.

    It is measured on a few frames of the estimate itself, so it holds for any probe, propagator and likelihood.
    """
    window_shape, dtype = unknowns.probe.shape[1:], unknowns.background.dtype
    axes = len(window_shape)
    index = jnp.linspace(0, len(geometry.corners) - 1, 2 * axes + 2).astype(int)[1:-1]
    local = local_unknowns(extended(unknowns, geometry), geometry, index)
    plain = predict(local, geometry)
    # A cosine and a sine along each axis, one on each of the frames.
    offsets = np.repeat(
        [(along - (n - 1) / 2) for along, n in zip(np.indices(window_shape), window_shape, strict=True)], 2, 0
    )
    quarter = np.tile([0, np.pi / 2], axes).reshape(-1, *[1] * axes)
    frequencies = np.geomspace(min(0.5 / max(grid), 0.1), 0.35, _SAMPLES).astype(dtype)

    def respond(frequency: Array) -> Array:
        wave = (
            np.sqrt(2) * _WAVE_HEIGHT * jnp.sin(2 * np.pi * frequency * offsets.astype(dtype) + quarter.astype(dtype))
        )
        changed = predict(local._replace(object=local.object * cis(wave.astype(dtype))), geometry)
        misfit, _ = likelihood.value_and_slope(changed, Batch(plain, jnp.ones_like(plain), index))
        return divide(2 * misfit, _WAVE_HEIGHT**2 * plain.sum())

    response = jnp.clip(jax.lax.cummax(jax.lax.map(respond, frequencies)), 1 / _MOST_BOOST, 1)
    radius = jnp.log(squared_frequency(grid, dtype) + frequencies[0] ** 2) / 2
    return jnp.exp(jnp.interp(radius, np.log(frequencies), jnp.log(response / response[-1])))
