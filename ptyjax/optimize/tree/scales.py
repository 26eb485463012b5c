"""A preconditioner for any pytree.

Each value has a variable, scaled by the curvature about it. An array with long axes is taken for an image, and also has
smooth fields: a pyramid of ever coarser grids, each of which adds what the finer ones leave too slow. On a complex
array the fields are a growth and a turn of the phase. Where an array is no image, its coarse grids measure no softness,
and add nothing.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ...data.block import Block
from ...data.frames import Passes
from ...model.gradient import Total
from ...model.model import Model
from ...numerics.arrays import in_precision
from ...numerics.elementary import divide, dot, rotation, sqrt
from ...numerics.pairs import Pair
from ..curvature import box_mean, prior_curvature, signs_like, under_random_signs
from ..objective import Objective, Preconditioner, Rates

if TYPE_CHECKING:
    from .objective import BuiltObjective

# An axis with this many values may be an image's. It is halved for as long as it has the second number.
_LONG_AXIS = 16
_HALVED_FROM = 5
# A curvature is the mean of about this many samples that lie side by side.
_POOLED = 25
# No field counts as softer than this share of the hardest pixels that it covers.
_SOFTEST = 1e-4
# The levels overlap the values' own variables, and each other.
_LEVEL_SHARE = 0.5
# This share of the likelihood's offset is below the rounding of the darkest frames.
_NO_OFFSET = 1e-12
# The frames of a clear object show neither the probe's phase nor the positions, so both get a least curvature. It is a
# share of that in the probe's strength: in a first round, later, and a further factor for a pixel of a position.
_FIRST_DAMPING = 1.0
_DAMPING = 1e-3
_POSITION_DAMPING = 1e-2


class Pyramid(NamedTuple):
    """Something for each variable of one array. Its real and imaginary parts are along the first axis."""

    own: Float[Array, "parts *shape"]
    levels: tuple[Float[Array, "parts *grid"], ...] = ()


class TreeScales(Preconditioner):
    """How far a unit step of each variable goes, with a pyramid for each of the parameters' arrays."""

    each: tuple[Pyramid, ...]

    def for_minibatches(self) -> Self:
        return dataclasses.replace(self, each=tuple(Pyramid(pyramid.own) for pyramid in self.each))

    def for_full_batch(self, objective: Objective) -> Self:
        return self

    def zeros(self, objective: Objective) -> tuple[Pyramid, ...]:
        return jax.tree.map(jnp.zeros_like, self.each)

    def parameters(self, objective: Objective) -> tuple[Pyramid, ...]:
        return tuple(Pyramid(jnp.stack(jax.tree.leaves(leaf))) for leaf in _arrays_of(objective)[0])

    def tangent(self, objective: Objective, step: tuple[Pyramid, ...]) -> PyTree:
        def change(leaf: Array | Pair, own: Array, field: Array) -> Array | Pair:
            if not isinstance(leaf, Pair):
                return own[0] + field[0]
            growth, turn = field
            return Pair(own[0] + leaf.re * growth - leaf.im * turn, own[1] + leaf.im * growth + leaf.re * turn)

        return self._for_each_array(change, objective, step)

    def moved(self, objective: Objective, step: tuple[Pyramid, ...]) -> PyTree:
        def after(leaf: Array | Pair, own: Array, field: Array) -> Array | Pair:
            if not isinstance(leaf, Pair):
                return leaf + own[0] + field[0]
            growth, turn = field
            factor = (growth + jnp.sqrt(1 + growth**2)) * rotation(turn)
            moved = jax.lax.complex(leaf.re + own[0], leaf.im + own[1]) * factor
            return Pair(moved.real, moved.imag)

        return self._for_each_array(after, objective, step)

    def _for_each_array(
        self, function: Callable[..., Array | Pair], objective: Objective, step: tuple[Pyramid, ...]
    ) -> PyTree:
        leaves, structure = _arrays_of(objective)
        scaled = jax.tree.map(jnp.multiply, self.each, step)
        return structure.unflatten(
            function(leaf, own.own, _field(own)) for leaf, own in zip(leaves, scaled, strict=True)
        )


def plain_scales(objective: Objective) -> TreeScales:
    """The scales of the parameters as they are."""
    real = objective.prior_weight.dtype

    def ones(leaf: Array | Pair) -> Pyramid:
        parts, shape = (2, leaf.re.shape) if isinstance(leaf, Pair) else (1, leaf.shape)
        return Pyramid(jnp.ones((parts, *shape), real), tuple(jnp.ones((parts, *grid), real) for grid in _grids(shape)))

    return TreeScales(jnp.ones((), real), tuple(map(ones, _arrays_of(objective)[0])))


def precondition(frames: Passes, objective: "BuiltObjective", rates: Rates) -> TreeScales:
    """Measure the curvature in one pass. Each minibatch gives one sample of it."""
    rates = in_precision(jax.tree.map(lambda rate: 1.0 * rate, rates), objective.prior_weight.dtype)
    return frames.call(_scales, objective, frames.run(_add_squares, None, objective, rates), rates)


class _Squares(NamedTuple):
    """Of the gradients under random signs."""

    summed: tuple[Pyramid, ...]
    greatest: tuple[Array, ...]
    """For the values' own variables, the most that one minibatch has given."""


def _add_squares(squares: _Squares | None, block: Block, objective: "BuiltObjective", rates: Rates) -> _Squares:
    plain = plain_scales(objective)
    signed = under_random_signs(objective)
    # Pixels that are dark must count too, or the mean curvature would be far below that of the hardest directions.
    signed = signed.replace(likelihood=signed.likelihood._replace(offset=_NO_OFFSET * signed.likelihood.offset))
    # Effects are frozen just where the object is still clear: in a first round, and in continuation.
    damping = jnp.where(rates.shared > 0, _DAMPING, _FIRST_DAMPING)

    def add(n: Array, squares: _Squares) -> _Squares:
        batch = block.batch(n)
        total = block.summed(signed.total(batch, block, functools.partial(_damped, damping, batch.numbers[0])))
        own = jax.tree.map(lambda gradient: gradient**2 / 2, plain.pulled(objective, total.gradient))
        greatest = (jnp.maximum(most, _pooled(new.own)) for most, new in zip(squares.greatest, own, strict=True))
        return _Squares(jax.tree.map(jnp.add, squares.summed, own), tuple(greatest))

    zeros = plain.zeros(objective)
    return jax.lax.fori_loop(0, block.steps, add, squares or _Squares(zeros, tuple(own.own for own in zeros)))


def _damped(damping: Array, seed: Array, free: Model, total: Total) -> Model:
    """A minibatch's gradient in a model's arrays, with a random one added for the probe and for the positions."""
    gradient = total.gradient
    counts = total.sums[:, 2]

    def added(values: PyTree, size: Array) -> PyTree:
        return jax.tree.map(lambda own, signs: own + 2 * size * signs, values, signs_like(values, 16 * seed))

    if free.probe is not None:
        power = dot(free.probe, free.probe)
        gradient = gradient.replace(probe=added(gradient.probe, sqrt(divide(damping * counts.sum(), power))))
    if free.positions is not None:
        sizes = sqrt(damping * _POSITION_DAMPING * counts)[:, None, None]
        gradient = gradient.replace(positions=added(gradient.positions, sizes))
    return gradient


def _scales(objective: Objective, squares: _Squares, rates: Rates) -> TreeScales:
    of_priors = prior_curvature(objective, plain_scales(objective))
    each = tuple(_pyramid_scales(*parts, rates) for parts in zip(*squares, of_priors, strict=True))
    return TreeScales(jnp.ones((), objective.prior_weight.dtype), each)


def _pyramid_scales(of_data: Pyramid, greatest: Array, of_priors: Pyramid, rates: Rates) -> Pyramid:
    def curvature(data: Array, prior: Array) -> Array:
        """An image's dim values move as if they had a share of the brightest one's."""
        pooled = _pooled(data)
        floor = rates.dim * pooled.max(initial=0) if of_data.levels else 0
        return pooled + floor + _pooled(jnp.maximum(_pooled(prior), 0))

    own = curvature(of_data.own, of_priors.own)
    # One minibatch may hold all the frames that see a value.
    in_a_step = jnp.where(rates.fraction < 1, jnp.maximum(rates.fraction * own, greatest), own)
    squares = [rates.object * divide(1, in_a_step)]
    finer = own
    hardest = own.max(initial=0)
    for level, (data, prior) in enumerate(zip(of_data.levels, of_priors.levels, strict=True), 1):
        covered = finer.size / data.size
        hardest = covered * hardest
        coarser = jnp.maximum(curvature(data, prior), _SOFTEST * hardest)
        # Where the finer variables move too, this level adds only what they lack.
        is_finer_moving = rates.object > 0
        lacking = divide(1, coarser) - is_finer_moving * divide(1, covered * _halved(finer, data.shape))
        is_smooth_enough = 2.0**-level <= 2 * rates.cutoff
        squares.append(_LEVEL_SHARE * is_smooth_enough * jnp.maximum(lacking, 0))
        finer = coarser
    return Pyramid(sqrt(squares[0]), tuple(map(sqrt, squares[1:])))


def _arrays_of(objective: Objective) -> tuple[list[Array | Pair], PyTree]:
    return jax.tree.flatten(objective.unknowns(), is_leaf=lambda node: isinstance(node, Pair))


def _grids(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Those of an array's levels. A point of one lies on every other point of the last, and one may lie beyond."""
    grids = [shape]
    while True:
        sides = zip(grids[-1], shape, strict=True)
        grid = tuple(side // 2 + 1 if whole >= _LONG_AXIS and side >= _HALVED_FROM else side for side, whole in sides)
        if grid == grids[-1]:
            return grids[1:]
        grids.append(grid)


def _field(pyramid: Pyramid) -> Float[Array, "parts *shape"]:
    """The sum of the levels, interpolated linearly to the array's own grid."""
    grids = [pyramid.own, *pyramid.levels]
    field = jnp.zeros_like(grids[-1])
    for coarse, fine in zip(grids[:0:-1], grids[-2::-1], strict=True):
        field = field + coarse
        for axis in (axis for axis, side in enumerate(fine.shape) if side != coarse.shape[axis]):
            between = (field + jnp.roll(field, -1, axis)) / 2
            doubled = jnp.stack([field, between], axis + 1).reshape(*field.shape[:axis], -1, *field.shape[axis + 1 :])
            field = jax.lax.slice_in_dim(doubled, 0, fine.shape[axis], axis=axis)
    return field


def _halved(values: Array, shape: tuple[int, ...]) -> Array:
    """The values at the points of the next coarser grid."""
    for axis in (axis for axis, side in enumerate(shape) if side != values.shape[axis]):
        values = jnp.take(values, 2 * jnp.arange(shape[axis]), axis, mode="clip")
    return values


def _pooled(samples: Float[Array, "parts *grid"]) -> Float[Array, "parts *grid"]:
    """Their mean over the neighbours along each axis that is long."""
    axes = [axis for axis in range(1, samples.ndim) if samples.shape[axis] >= _LONG_AXIS]
    return box_mean(samples, axes, round(math.pow(_POOLED, 1 / len(axes))) // 2) if axes else samples
