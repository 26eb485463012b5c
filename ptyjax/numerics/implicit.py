"""Conjugate gradients, and the derivative of a minimiser by the implicit function theorem."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from .arrays import Values, namespace
from .elementary import abs2, divide, dot, epsilon_of, norm, phasor, sqrt

Operator = Callable[[Array], Array]

# A cap for systems that are singular or badly preconditioned. Ordinary ones take tens of steps.
_MOST_STEPS = 2000
# No fit converges so far that a finer solve would make its derivative better.
_FINEST = 1e-6
# A solve has failed if it leaves this share.
_FAILED = 0.03


def conjugate_gradients(
    operator: Operator,
    rhs: Inexact[Array, "*shape"],
    precondition: Operator,
    tolerance: float,
    steps: int,
    definite: bool = True,
) -> Inexact[Array, "*shape"]:
    """Solve operator(x) = rhs for an operator that is symmetric and semi-definite in the real inner product.

    Stops when the preconditioned residual has shrunk by `tolerance`, or if it is taken to be `definite`, on a direction
    without positive curvature.
    """
    size = jnp.abs(rhs).max()  # Solving for a right side of order one keeps the squares below from underflowing.
    rhs = rhs * divide(1, size)
    first = precondition(rhs)
    initial = dot(rhs, first)

    def unfinished(state: tuple) -> Array:
        *_, energy, step = state
        return (energy > tolerance**2 * initial) & (step < steps)

    def advance(state: tuple) -> tuple:
        x, residual, direction, energy, step = state
        image = operator(direction)
        curvature = dot(direction, image)
        goes_on = curvature > 0 if definite else curvature != 0
        length = jnp.where(goes_on, divide(energy, curvature), 0)
        residual = residual - length * image
        search = precondition(residual)
        new_energy = jnp.where(goes_on, dot(residual, search), 0)
        return x + length * direction, residual, search + new_energy / energy * direction, new_energy, step + 1

    return size * jax.lax.while_loop(unfinished, advance, (jnp.zeros_like(rhs), rhs, first, initial, 0))[0]


def solve_symmetric(operator: Operator, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """A differentiable solve with an operator that is near the identity in most directions. It is NaN if it fails."""

    def solve(matvec: Operator, b: Array) -> Array:
        x = conjugate_gradients(matvec, b, lambda v: v, max(epsilon_of(b) ** 0.6, _FINEST), 2 * _MOST_STEPS, False)
        return jnp.where(norm(matvec(x) - b) <= _FAILED * norm(b), x, jnp.nan)

    return jax.lax.custom_linear_solve(operator, rhs, solve, symmetric=True)


def solve_across_phase(
    operator: Operator,
    rhs: Complex[Array, "*shape"],
    precondition: Operator,
    x: Complex[Array, "*shape"],
    tolerance: float | None = None,
) -> Complex[Array, "*shape"]:
    """A differentiable solve with a Hessian at `x` whose null direction, i·x, is the global phase."""

    def across(v: Array) -> Array:
        return v - 1j * x * divide(dot(1j * x, v), dot(x, x))

    def on_pairs(function: Operator) -> Operator:
        # The Hessian is linear over the reals only, so JAX must transpose it as a real map.
        return lambda pair: _to_pair(across(function(across(jax.lax.complex(pair[0], pair[1])))))

    def solve(matvec: Operator, b: Array) -> Array:
        b = on_pairs(lambda v: v)(b)
        return conjugate_gradients(matvec, b, on_pairs(precondition), tolerance or epsilon_of(x) ** 0.6, _MOST_STEPS)

    pair = jax.lax.custom_linear_solve(on_pairs(operator), _to_pair(rhs), solve, symmetric=True)
    return jax.lax.complex(pair[0], pair[1])


def _to_pair(z: Complex[Array, "*shape"]) -> Array:
    return jnp.stack([z.real, z.imag])


class Stationary(Protocol):
    """A pytree that stands for a real function of a complex array, unchanged by a global phase."""

    def gradient(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        """The direction of steepest ascent, ∂/∂Re x + i ∂/∂Im x, up to a constant factor."""

    def preconditioner(self, x: Complex[Array, "*shape"]) -> Operator:
        """A cheap approximation of the inverse Hessian."""


@jax.custom_jvp
def stationary(objective: Stationary, x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """Return the minimiser `x`, found by any means, with its derivative in the objective's arrays.

    The gradient g(x, θ) stays zero, so H dx = −(∂g/∂θ) dθ. That costs one linear solve, and memory that does not
    depend on the steps that found `x`.
    """
    return x


@stationary.defjvp
def _stationary_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    objective = primals[0]
    x = stationary(*primals)
    _, push = jax.jvp(lambda o: o.gradient(x), (objective,), (tangents[0],))
    _, hessian = jax.linearize(objective.gradient, x)
    precondition = jax.lax.stop_gradient(objective).preconditioner(jax.lax.stop_gradient(x))
    return x, -solve_across_phase(hessian, push, precondition, x)


def fix_global_phase(x: Complex[Values, "*shape"], where: Values | bool = True) -> Complex[Array, "*shape"]:
    """Rotate `x` so that its sum over `where` is real and positive, which makes it a smooth function of the data.

    Where the sum cancels, the first bright pixel is made real in its place.
    """
    xp = namespace(x)
    flat = xp.where(where, x, 0).ravel()
    size = sqrt(abs2(flat))
    total = flat.sum()
    cancels = abs2(total) <= (1e-4 * size.sum()) ** 2
    reference = xp.where(cancels, flat[xp.argmax(size >= 0.4 * size.max())], total)
    return phasor(reference).conj() * x
