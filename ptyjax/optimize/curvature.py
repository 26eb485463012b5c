"""Curvature from random signs.

Let random signs z stand in for the residual. The gradient is then 2 Jᵀz, whose mean square is twice the diagonal of the
Gauss–Newton matrix 2 JᵀJ. So a few gradients give the curvature in any unknown, for any probe and propagator, and no
model has to derive its own.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..model.likelihood import Distance, random_signs
from ..numerics.arrays import Values
from .full_batch import AnObjective
from .objective import Objective, Preconditioner

# A prior's curvature is sampled this far from the point, as a share of each array's size.
_NUDGE = 1e-4


def under_random_signs(objective: AnObjective) -> AnObjective:
    """The objective whose gradients are such samples."""
    return objective.replace(
        likelihood=objective.likelihood._replace(distance=np.asarray(Distance.RANDOM_SIGNS, np.int32))
    )


def signs_like(tree: PyTree, seed: Values | int = 0) -> PyTree:
    """A random sign for each value."""
    leaves, structure = jax.tree.flatten(tree)
    signs = [random_signs(jnp.array([seed + n]), leaf.shape)[0].astype(leaf.dtype) for n, leaf in enumerate(leaves)]
    return jax.tree.unflatten(structure, signs)


def prior_curvature(objective: Objective, plain: Preconditioner) -> PyTree:
    """One sample z·Hz of the diagonal of the penalty's Hessian H, in the variables of a preconditioner.

    It can be far below zero until it is pooled. It is taken beside the point, since a fit begins where all pixels are
    equal, and there JAX finds no curvature in |x − y|², and just beside it an infinite one.
    """
    zeros = plain.zeros(objective)
    values = objective.unknowns()
    if objective.penalty() is None:
        return zeros

    def nudged(leaf: Array, signs: Array) -> Array:
        unevenness = 1 + jnp.arange(leaf.size, dtype=leaf.dtype).reshape(leaf.shape) % 7 / 7
        return leaf + _NUDGE * (abs(leaf).max(initial=0) + _NUDGE) * unevenness * signs

    def penalty(values: PyTree) -> Values:
        return objective.prior_weight * jnp.asarray(objective.with_unknowns(values).penalty())

    beside = jax.tree.map(nudged, values, signs_like(values, 1000))
    signs = signs_like(zeros)
    curved = jax.jvp(jax.grad(penalty), (beside,), (plain.tangent(objective, signs),))[1]
    return jax.tree.map(jnp.multiply, signs, Preconditioner.pulled(plain, objective, curved))


def box_mean(values: Float[Array, "*shape"], axes: Sequence[int], reach: int) -> Float[Array, "*shape"]:
    """The mean over this many values to either side, along some axes."""
    for axis in axes:
        padding = [(reach, reach) if other == axis else (0, 0) for other in range(values.ndim)]
        padded = jnp.pad(values, padding, "edge")
        side = values.shape[axis]
        parts = [jax.lax.slice_in_dim(padded, first, first + side, axis=axis) for first in range(2 * reach + 1)]
        values = sum(parts[1:], parts[0]) / len(parts)
    return values
