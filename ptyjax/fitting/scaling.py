"""The scale of each variable, from the curvature that the model itself shows.

Let random signs z stand in for the residual. The gradient is then 2 Jᵀz, whose mean square is twice the diagonal of the
Gauss–Newton matrix 2 JᵀJ. So a few gradients give the curvature of any effect, for any probe, propagator and
likelihood, and no effect has to derive its own.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..feeding.batches import Frames
from ..model.effect import Effect, map_fields
from ..numerics.control import count_up, jit_hastily, scalar
from ..numerics.elementary import abs2, divide, sqrt, squared_frequency
from .coverage import dose_map, probe_width
from .estimate import Estimate, Geometry, fitted, misfit_and_gradient
from .state import Fit
from .variables import Scales, Variables, field_grid, penalty, pulled, size_of, tangent, template, unflatten

_SAMPLES = 4
# Pixels with less than this share of the greatest dose move as if they had it, since they hold mostly noise.
_DIM = 0.005
# The same for the fields.
_DIM_FIELD = 0.02
# No field counts as softer than this share of a pixel's curvature: the object's, and the probe's.
_SOFTEST, _SOFTEST_PROBE = 1e-4, 1e-2
# A faint mode steps further than a bright one, as if it had at least this share of the greatest curvature.
_FAINT_MODE = 0.3
# Where the object's change is smooth, the probe's fields have this share of its cutoff.
_PROBE_CUTOFF = 0.5
# Fields overlap the pixels' own variables, and each other.
_FIELD_SHARE = 0.5
# The share of a Newton step that a small batch takes. What all frames share is felt by each, so it must go more gently.
_OBJECT_RATE, _PROBE_RATE, _EFFECT_RATE, _FRAME_RATE = 0.3, 0.12, 0.06, 0.15


class Freedom(NamedTuple):
    """What a stage may change. Being values, these need no new compilation."""

    cutoff: Any = 0.0
    """If not zero, the object changes by a smooth factor only, of up to so many cycles a pixel."""
    effects: Any = 1.0
    """0 holds the effects and the probe's fields, which have no curvature to go by until the object has contrast."""
    fraction: Any = 1.0
    """The share of the frames that makes a step."""


class Scaling(NamedTuple):
    scales: Scales
    pixel: Float[Array, ""]
    """The scale of a typical lit pixel of the object."""

    def priors(self, weight: Any) -> Float[Array, " 2"]:
        """The last argument of `pulled`."""
        pixel = scalar(self.pixel)
        return scalar([weight, pixel**2], pixel.dtype)


def measure_scaling(fit: Fit, frames: Frames, freedom: Freedom) -> Scaling:
    """It costs the gradients of four parts of the frames."""
    estimate, geometry, dtype = fit.estimate, fit.geometry, fit.geometry.used.dtype
    plain, zero = _plain_scales(estimate, geometry)

    def add_sample(n: Any, squares: Array) -> Array:
        test = fit.likelihood._replace(test_seed=scalar(n + 1, np.uint32))
        total = misfit_and_gradient(estimate, geometry, test, frames, n * frames.parts // _SAMPLES, 1)
        return _add_squares(squares, pulled(estimate, geometry, plain, total, np.zeros(2, dtype))[1])

    squares = count_up(_SAMPLES, add_sample, zero, (fit, frames))
    settings = Freedom(*(scalar(value, dtype) for value in freedom))
    return _scaling(fit, plain, squares, scalar(frames.parts / _SAMPLES / 2, dtype), settings)


_add_squares = jax.jit(lambda squares, gradient: squares + gradient**2)


@jit_hastily
def _plain_scales(estimate: Estimate, geometry: Geometry) -> tuple[Scales, Float[Array, " n"]]:
    like, dtype = template(estimate, geometry), geometry.used.dtype
    ones = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, dtype), like)
    ones = ones._replace(own=ones.own._replace(object=ones.own.object[0]))
    return Scales(ones, jnp.ones(field_grid(estimate, geometry)[1], dtype)), jnp.zeros(
        size_of(estimate, geometry), dtype
    )


@jit_hastily
def _scaling(fit: Fit, plain: Scales, squares: Float[Array, " n"], factor: Array, freedom: Freedom) -> Scaling:
    estimate, geometry, (cutoff, effects_free, fraction) = fit.estimate, fit.geometry, freedom
    like, smooth, batched = template(estimate, geometry), cutoff > 0, fraction < 1

    def by_variable(vector: Array) -> Variables:
        return jax.tree.map(lambda v: (v.real + v.imag) / 2 if jnp.iscomplexobj(v) else v, unflatten(vector, like))

    def rate(share: float) -> Array:
        return jnp.where(batched, share, 1)

    prior = _prior_curvature(estimate, geometry, plain)
    stiff = (
        jax.tree.map(jnp.zeros_like, by_variable(squares)) if prior is None else by_variable(fit.prior_weight * prior)
    )
    grid = field_grid(estimate, geometry)[1]
    # One sample of a prior's curvature can be far below zero, which would make the coarsest steps boundless.
    if prior is not None:
        stiff = stiff._replace(object_fields=jnp.stack([_pooled(field, grid) for field in stiff.object_fields]).clip(0))
    measured = jax.tree.map(jnp.add, by_variable(factor * squares), stiff)

    x, probe, peak = estimate.object, estimate.probe, abs2(estimate.probe).sum(axis=0).max()
    dose, (spacing, grid) = dose_map(probe, geometry, x.shape[1:]), field_grid(estimate, geometry)

    def met(dose: Array) -> Array:
        """In a part, a pixel meets its share of the dose on average, but all of one frame's whenever it meets any."""
        return fraction * dose + (1 - fraction) * jnp.minimum(peak, dose)

    felt = len(x) * met(dose + _DIM * dose.max()) + fraction * jnp.maximum(stiff.own.object.mean(), 0)
    typical, exposure = _typical(dose), len(x) ** 2 * dose * abs2(x.prod(axis=0))
    hard = 2 * spacing ** len(grid) * _typical(exposure)
    spread = hard * divide(math.prod(grid) / 2, exposure.sum())
    soft = jnp.stack([_softness(spread * field, hard, grid, _SOFTEST) for field in measured.object_fields])
    squared_k = _half_frequencies(grid, dose.dtype)
    highest = jnp.minimum(jnp.where(smooth, cutoff * spacing, jnp.inf), 0.3 if spacing > 1 else jnp.inf)
    coarse = jnp.exp(-4 * squared_k * (probe_width(probe) / spacing) ** 2)
    window = jnp.exp(-squared_k / highest**2) * jnp.stack([jnp.ones_like(coarse), 1 - coarse, coarse])
    fields = jnp.where(smooth, soft, jnp.maximum(soft - 1, 0)) * window * rate(_OBJECT_RATE)
    fields = fields * divide(typical, met(typical))
    on_grid = dose[(slice(None, None, spacing),) * dose.ndim]
    on_grid = jnp.pad(on_grid, [(0, n - m) for n, m in zip(grid, on_grid.shape, strict=True)])
    envelope = sqrt(divide(met(typical), met(on_grid + _DIM_FIELD * dose.max())))
    shared, gate = rate(_PROBE_RATE) / fraction, jnp.where(smooth, 0, effects_free)

    def for_effect(curvatures: Effect, free: Array) -> Effect:
        def square(name: str, curvature: Array) -> Array:
            if name in curvatures.per_frame:  # One sample of a frame says little, so all frames are taken as alike.
                return rate(_FRAME_RATE) * jnp.broadcast_to(divide(1, curvature.mean(axis=0)), curvature.shape)
            least = curvatures._stiffness * len(geometry.used) * math.prod(geometry.detector) / curvature.size
            return (
                rate(_EFFECT_RATE) / fraction * divide(1, jnp.maximum(curvature, jnp.maximum(curvature.mean(), least)))
            )

        return map_fields(lambda name, curvature: gate * free * square(name, curvature), curvatures)

    own = Estimate(
        jnp.where(smooth, 0, rate(_OBJECT_RATE) * divide(1, felt)),
        measured.own.probe,
        tuple(map(for_effect, measured.own.effects, fit.free)),
    )
    squared = Variables(own, _FIELD_SHARE * fields * divide(1, hard), None)
    if measured.probe_fields is not None:
        pixels, probe_fields = _for_probe(probe, measured.own.probe, measured.probe_fields)
        if any(effect._holds_probe() for effect in estimate.effects):
            pixels, probe_fields = pixels.at[0].set(0), 0 * probe_fields
        # Blurred frames say little of the probe, and rough fields would scatter it over its window.
        finest = jnp.where(smooth, _PROBE_CUTOFF * cutoff, jnp.inf)
        probe_fields = probe_fields * jnp.exp(-_half_frequencies(probe.shape[1:], dose.dtype) / finest**2)
        own = own._replace(probe=jnp.where(smooth, 0, shared * pixels))
        squared = squared._replace(own=own, probe_fields=shared * effects_free * probe_fields)
    return Scaling(Scales(jax.tree.map(sqrt, squared), envelope), sqrt(divide(1, met(typical))))


def _for_probe(
    probe: Array, own: Array, fields: Array
) -> tuple[Float[Array, "modes *window"], Float[Array, "2 *half"]]:
    """The squared scales of the probe's pixels, and of its fields."""
    axes = tuple(range(1, probe.ndim))
    by_mode = own.mean(axes, keepdims=True)
    squares = []
    for wave, curvature in zip((probe, jnp.fft.fftn(probe, axes=axes, norm="ortho")), fields, strict=True):
        exposure = by_mode.sum() * abs2(wave).sum(axis=0)
        hard = 2 * _typical(exposure)
        soft = _softness(curvature * divide(hard / 2, exposure.mean()), hard, probe.shape[1:], _SOFTEST_PROBE)
        squares.append(_FIELD_SHARE * jnp.maximum(soft - 1, 0) * divide(1, hard))
    return jnp.broadcast_to(divide(1, jnp.maximum(by_mode, _FAINT_MODE * by_mode.max())), probe.shape), jnp.stack(
        squares
    )


def _typical(weight: Float[Array, "*shape"]) -> Float[Array, ""]:
    """The value that a typical photon meets."""
    return divide(jnp.sum(weight**2), weight.sum())


def _half_frequencies(shape: tuple[int, ...], dtype: Any) -> Float[Array, "*half"]:
    return squared_frequency(shape, dtype)[..., : shape[-1] // 2 + 1]


def _by_shell(values: Float[Array, "*half"], shape: tuple[int, ...]) -> tuple[Float[Array, " shells"], Array]:
    """The means over half octaves of frequency, and the one in which each value lies."""
    shells = math.ceil(math.log2(len(shape) * max(shape) ** 2))
    shell = jnp.log2(jnp.maximum(_half_frequencies(shape, values.dtype) * max(shape) ** 2, 1) * 1.001).astype(int)
    sums, counts = jnp.zeros((2, shells + 1), values.dtype).at[:, shell].add(jnp.stack([values, 0 * values + 1]))
    return divide(sums, counts), shell


def _pooled(values: Float[Array, "*half"], shape: tuple[int, ...]) -> Float[Array, "*half"]:
    means, shell = _by_shell(values, shape)
    return means[shell]


def _softness(curvature: Float[Array, "*half"], hard: Array, shape: tuple[int, ...], softest: float) -> Array:
    """How many times less than `hard` a field's curvature is. It never falls with k."""
    means, shell = _by_shell(curvature, shape)
    return divide(hard, jnp.maximum(jax.lax.cummax(means), softest * hard))[shell]


def _prior_curvature(estimate: Estimate, geometry: Geometry, plain: Scales) -> Float[Array, " n"] | None:
    """One sample z·Hz of the diagonal of the penalties' Hessian, if there are any."""
    free = fitted(estimate, geometry)
    if jax.eval_shape(penalty, free, estimate) is None:
        return None
    signs = jax.random.rademacher(jax.random.key(0), (size_of(estimate, geometry),), geometry.used.dtype)
    change, pull_back = jax.vjp(lambda vector: tangent(estimate, geometry, plain, vector), signs)
    return signs * pull_back(jax.jvp(jax.grad(lambda free: penalty(free, estimate)), (free,), (change,))[1])[0]
