"""The top eigenpair of a Hermitian operator, by an accelerated power iteration that needs no LAPACK."""

from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .elementary import abs2, divide, dot, epsilon_of, inner, norm, phasor, sqrt
from .implicit import Operator, stationary


class Hermitian(Protocol):
    """A pytree that stands for a Hermitian matrix A."""

    def apply(self, v: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """A v."""

    def preconditioner(self, v: Complex[Array, "*shape"]) -> Operator:
        """An approximate inverse of λ − A, given an approximation `v` of the top eigenvector."""


class _RankOneDistance(eqx.Module):
    """‖A − u uᴴ‖², which is least at u = √λ v."""

    matrix: Hermitian

    def gradient(self, u: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        return abs2(u).sum() * u - self.matrix.apply(u)

    def preconditioner(self, u: Complex[Array, "*shape"]) -> Operator:
        return self.matrix.preconditioner(u)


def top_eigenvector(matrix: Hermitian, start: Complex[Array, "*shape"], steps: int) -> Complex[Array, "*shape"]:
    """√max(λ, 0)·v for the largest eigenvalue λ and its unit eigenvector v, with an implicit derivative.

    A power step moves v along the residual Av − λv. Here the residual is preconditioned and given conjugate-gradient
    momentum, and the best vector in the plane of v and that direction comes from a closed 2 × 2 eigenproblem.
    """
    return stationary(_RankOneDistance(matrix), _iterate(*jax.lax.stop_gradient((matrix, start)), steps))


def _iterate(matrix: Hermitian, start: Complex[Array, "*shape"], steps: int) -> Complex[Array, "*shape"]:
    start = start * divide(1, norm(start))
    precondition = matrix.preconditioner(start)
    image = matrix.apply(start)
    # Working with A − offset keeps eigenvalue gaps that are smaller than the rounding of λ itself.
    offset = dot(start, image)

    # The verdict is carried in the state. Under `vmap` a loop's condition is evaluated twice, and if rounding made the
    # two differ, the loop would never end.
    def unfinished(v: Array, image: Array, step: Array | int) -> Array:
        value = dot(v, image)
        return (norm(image - value * v) > 2 * epsilon_of(v) * (jnp.abs(offset) + jnp.abs(value))) & (step < steps)

    def advance(state: tuple) -> tuple:
        v, image, direction, old_residual, old_energy, step, _ = state
        value = dot(v, image)
        residual = image - value * v
        search = precondition(residual)
        energy = dot(residual, search)
        direction = search + jnp.maximum(divide(energy - dot(old_residual, search), old_energy), 0) * direction
        direction = direction - inner(v, direction) * v
        other = direction * divide(1, norm(direction))
        other_image = matrix.apply(other) - offset * other
        coupling = inner(other, residual)
        angle = jnp.arctan2(2 * jnp.abs(coupling), value - dot(other, other_image)) / 2
        keep = jnp.cos(angle)
        take = jnp.sin(angle) * phasor(coupling)
        v = keep * v + take * other
        image = keep * image + take * other_image
        shrink = divide(1, norm(v))
        v = shrink * v
        image = shrink * image
        return v, image, direction, residual, energy, step + 1, unfinished(v, image, step + 1)

    zero = jnp.zeros_like(start)
    image = image - offset * start
    state = (start, image, zero, zero, jnp.zeros_like(offset), 0, unfinished(start, image, 0))
    v, image, *_ = jax.lax.while_loop(lambda state: state[-1], advance, state)
    return sqrt(offset + dot(v, image)) * v
