"""The scales of the smooth fields, by frequency. They come from the gradients that `precondition` has sampled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...model.coverage import probe_width
from ...numerics.elementary import abs2, divide, sqrt, squared_frequency
from ...numerics.pairs import Pair
from ..curvature import prior_curvature
from ..objective import Preconditioner, Rates
from .objective import ModelObjective, Unknowns
from .scales import probe_curvature, typical
from .variables import Scales, Variables, field_grid, ones

# No field counts as softer than this share of a pixel's curvature.
_SOFTEST_ON_OBJECT = 1e-4
_SOFTEST_ON_PROBE = 1e-2
# The fields are restrained by this many times more dose than the pixels.
_DIM_FIELDS = 4.0
# A coarse grid interpolates badly above this many cycles a point.
_FINEST = 0.3
# Fields overlap the pixels' own variables, and each other.
_FIELD_SHARE = 0.5


def with_fields(objective: ModelObjective, scales: Scales) -> Scales:
    """The scales that `precondition` has made, and those of the smooth fields."""
    assert scales.measurements is not None
    dose, rates, gradients = scales.measurements
    every = ones(objective, with_fields=True)
    one = jnp.ones((), dose.dtype)
    fields_alone = Scales(one, every._replace(own=jax.tree.map(jnp.zeros_like, every.own)), envelope=one)

    def add_squares(squares: PyTree, gradient: Unknowns) -> tuple[PyTree, None]:
        in_fields = Preconditioner.pulled(fields_alone, objective, gradient)[1:]
        return jax.tree.map(lambda total, own: total + own**2, squares, in_fields), None

    in_object, in_probe = jax.lax.scan(add_squares, jax.tree.map(jnp.zeros_like, every[1:]), gradients)[0]
    of_priors = prior_curvature(objective, fields_alone).object_fields
    on_object = sqrt(_object_squares(objective, dose, _mean(in_object), _mean(of_priors), rates))
    on_probe = None if in_probe is None else sqrt(_probe_squares(objective, dose, _mean(in_probe), rates))
    each = Variables(
        scales.each.own, Pair(on_object, on_object), None if on_probe is None else Pair(on_probe, on_probe)
    )
    return Scales(scales.unit, each, _envelope(objective, dose, rates))


def _envelope(objective: ModelObjective, dose: Array, rates: Rates) -> Float[Array, "*grid"]:
    spacing, grid = field_grid(objective)
    on_grid = dose[(slice(None, None, spacing),) * dose.ndim]
    on_grid = jnp.pad(on_grid, [(0, n - m) for n, m in zip(grid, on_grid.shape, strict=True)])
    return sqrt(divide(typical(dose), on_grid + _DIM_FIELDS * rates.dim * dose.max()))


def _object_squares(
    objective: ModelObjective, dose: Array, of_data: Array, of_priors: Array, rates: Rates
) -> Float[Array, "3 *half"]:
    """The squared scales, from the curvature at each frequency.

    The `hardest` curvature is that of a field which is no softer than its pixels, and `softness` is that over the one
    which was measured. The phase is split into what is finer than the probe and what is coarser.
    """
    x, probe = objective.model.waves
    spacing, grid = field_grid(objective)
    exposure = len(x) ** 2 * dose * abs2(x.prod(axis=0))
    hardest = 2 * spacing ** len(grid) * typical(exposure)
    # A field's curvature is spread over its grid, of which the beam falls on a part.
    share = divide(math.prod(grid) / 2, exposure.sum())
    softness = 1 / jnp.maximum(share * _by_frequency(grid, of_data, of_priors), _SOFTEST_ON_OBJECT)
    squared = _half_frequencies(grid, dose.dtype)
    highest = jnp.minimum(rates.cutoff * spacing, _FINEST if spacing > 1 else jnp.inf)
    coarse = jnp.exp(-4 * squared * (probe_width(probe) / spacing) ** 2)
    bands = jnp.exp(-squared / highest**2) * jnp.stack([jnp.ones_like(coarse), 1 - coarse, coarse])
    # Where the pixels move too, the fields add only what those lack.
    return _FIELD_SHARE * bands * jnp.maximum(softness - (rates.object > 0), 0) * divide(1, hardest)


def _probe_squares(objective: ModelObjective, dose: Array, curvature: Array, rates: Rates) -> Float[Array, "2 *half"]:
    probe = objective.model.probe
    window = objective.model.window
    axes = tuple(range(1, probe.ndim))
    both_planes = jnp.stack([probe, jnp.fft.fftn(probe, axes=axes, norm="ortho")])
    exposures = probe_curvature(objective, dose) * abs2(both_planes).sum(axis=1)
    mean = 2 * exposures.mean(axes, keepdims=True)
    hardest = 2 * jax.vmap(typical)(exposures).reshape(mean.shape)
    softness = 1 / jnp.maximum(divide(_by_frequency(window, curvature), mean), _SOFTEST_ON_PROBE)
    band = jnp.exp(-4 * _half_frequencies(window, dose.dtype) / rates.cutoff**2)
    return _FIELD_SHARE * band * jnp.maximum(softness - 1, 0) * divide(1, hardest)


def _mean(pair: Pair) -> Array:
    return (pair.re + pair.im) / 2


def _half_frequencies(shape: tuple[int, ...], dtype: np.dtype) -> Float[Array, "*half"]:
    return squared_frequency(shape, dtype)[..., : shape[-1] // 2 + 1]


def _by_frequency(shape: tuple[int, ...], *curvatures: Float[Array, "fields *half"]) -> Float[Array, "fields *half"]:
    """The sum of their means over half octaves of frequency. It never falls as the frequency rises."""
    squared = _half_frequencies(shape, curvatures[0].dtype) * max(shape) ** 2
    shell = jnp.log2(jnp.maximum(squared, 1) * 1.001).astype(int)
    shells = math.ceil(math.log2(len(shape) * max(shape) ** 2)) + 1
    members = jax.nn.one_hot(shell.ravel(), shells, dtype=squared.dtype)
    sums = jnp.matmul(jnp.stack(curvatures).reshape(len(curvatures), -1, shell.size), members, precision="highest")
    means = divide(jnp.maximum(sums, 0).sum(axis=0), members.sum(axis=0))
    return jax.lax.cummax(means, axis=1)[:, shell]
