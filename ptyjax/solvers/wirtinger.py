"""Wirtinger Flow: gradient descent on the intensities' squared misfit, as the baseline to compare with."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int

from ..errors import InputError
from ..model.backends import Backend
from ..model.checks import as_numbers, per_axis, require_signal
from ..model.gradient import on_xla
from ..model.metrics import relative_error
from ..model.misfit import misfit_of_placed
from ..model.model import Model, predicted, usable_backend, zero_first
from ..numerics.arrays import is_concrete, is_eager
from ..numerics.eigenvector import top_eigenvector
from ..numerics.elementary import abs2, divide, epsilon_of, norm, sqrt
from ..numerics.implicit import Operator, fix_global_phase, stationary
from ..progress import Listener
from ..result.result import Result
from ..stages.band import energy
from ..stages.general_completion import fit_object
from ..stages.inversion import Spectra
from .lifted import Answer, Lifted, solve_lifted
from .problem import Problem
from .solver import Solver, assess_object, known_model

_SPECTRAL_STEPS = 300
# The original schedule: the step rises as 1 − exp(−t / 330) up to a ceiling.
_PLAIN_RISE = 330
_PLAIN_CEILING = 0.2

Step = Callable[[Array, optax.OptState], tuple[Array, optax.OptState, Array]]
"""From the object's two parts and the optimiser's state to the next of each, and the value before the step."""


class WirtingerFlow(Solver):
    """Wirtinger Flow (Candès, Li and Soltanolkotabi, 2015), with the window held as given.

    Args:
        optimizer: Any optax optimiser, or "plain" for the original gradient steps. By default L-BFGS. It sees an
            object scaled so that its pixels are about 1. One with a line search stops once it has converged.
        steps: The most steps to take.
        start: An object to start from. By default the spectral estimate on a periodic scan, and a clear object on an
            open one, where that estimate gathers all its light in one place.
    """

    optimizer: optax.GradientTransformation | Literal["plain"] | None = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    start: Inexact[Array, "*shape"] | None

    def __init__(
        self,
        optimizer: optax.GradientTransformation | Literal["plain"] | None = None,
        *,
        steps: int = 2000,
        start: Inexact[ArrayLike, "*shape"] | None = None,
    ) -> None:
        if not (optimizer is None or optimizer == "plain" or isinstance(optimizer, optax.GradientTransformation)):
            raise InputError(f"'optimizer' must be an optax optimiser or 'plain', not {optimizer!r}")
        self.optimizer = optimizer
        (self.steps,) = per_axis("steps", steps, 1)
        self.start = None if start is None else as_numbers("start", start)
        if self.start is not None:
            require_signal("start", self.start)

    def _solve(self, problem: Problem, start: Result | None, listener: Listener | None) -> Result:
        problem.require_probe("Wirtinger Flow")
        x = self.start if start is None else start.object * (norm(start.probe) / norm(problem.probe))
        if x is not None and x.shape != problem.shape:
            raise InputError(f"'start' has shape {x.shape}, but the object has {problem.shape}")
        solver = eqx.tree_at(lambda s: s.start, self, x, is_leaf=lambda leaf: leaf is None)
        is_for_kernel = is_eager(solver, problem) and not problem.scan.periodic
        backend = usable_backend(
            Backend.KERNEL if is_for_kernel else Backend.XLA, problem.detector, problem.frames.dtype
        )
        x, history, steps = _flow(solver, problem, backend)
        if is_concrete(history, steps):
            history = jax.device_put(np.asarray(history)[: int(steps)])
        if problem.can_be_lifted:
            return dataclasses.replace(_assess_lifted(problem, x).with_cause(problem), history=history)
        return assess_object(problem, x, solver="WirtingerFlow", history=history)


@eqx.filter_jit
def _flow(solver: WirtingerFlow, problem: Problem, backend: Backend) -> tuple[Complex[Array, "*shape"], Array, Array]:
    """The object, the misfit after each step, and how many steps were taken.

    In these units a pixel of the object is about 1, and so is the misfit's curvature along it.
    """
    normal, unit, brightness = problem.normalised()
    size = math.prod(problem.detector) ** 0.5
    clear = jnp.ones(problem.shape, normal.probe.dtype)
    model = known_model(normal, clear, unit).replace(probe=size * normal.probe, backend=backend)
    misfit = IntensityMisfit(model, jnp.asarray(zero_first(normal.frames, problem.scan)))
    if solver.start is not None:
        start = (solver.start * divide(brightness, size * jnp.sqrt(unit))).astype(clear.dtype)
    else:
        start = _spectral_start(misfit) if problem.scan.periodic else clear
    x, history, steps = _descend(solver, misfit, start)
    return fix_global_phase(x), jax.lax.stop_gradient(history), steps


@eqx.filter_jit
def _assess_lifted(problem: Problem, x: Complex[Array, "*shape"]) -> Lifted:
    """A phase that has slipped by a turn costs less misfit than the noise varies by. Only a better fit exposes it."""
    x = math.prod(problem.detector) ** 0.5 * x

    def checked(spectra: Spectra) -> Answer:
        spectra, own = jax.lax.stop_gradient((spectra, x))
        rival, _ = fit_object(spectra)
        is_better = energy(spectra.residual(rival)) < energy(spectra.residual(own))
        return Answer(x, excess_error=jnp.where(is_better, relative_error(own, rival), 0))

    return solve_lifted(problem, "WirtingerFlow", checked)


class IntensityMisfit(eqx.Module):
    """Σ (model − data)² / 4K as a function of the object, for frames of K pixels whose mean is 1."""

    model: Model
    counts: Float[Array, "frames *detector"]

    def data(self) -> Float[Array, "frames *detector"]:
        """With zeros in the bad pixels."""
        return jnp.where(jnp.isnan(self.counts), 0, self.counts)

    def frames(self, x: Complex[Array, "*shape"]) -> Float[Array, "frames *detector"]:
        """With zeros in the bad pixels, and by XLA, so that they can be differentiated."""
        return jnp.where(jnp.isnan(self.counts), 0, predicted(on_xla(self.model.replace(object=x)), slice(None)))

    def value(self, x: Complex[Array, "*shape"]) -> Float[Array, ""]:
        if self.model.backend is Backend.XLA:  # All frames at once are the quickest to compile and to differentiate.
            return abs2(self.frames(x) - self.data()).sum() / (4 * self.counts[0].size)
        return misfit_of_placed(self.model.replace(object=x), self.counts, "gaussian") / (4 * self.counts[0].size)

    def gradient(self, x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        return jnp.conj(jax.grad(self.value)(x))

    def preconditioner(self, x: Complex[Array, "*shape"]) -> Operator:
        return lambda g: g


class _SpectralMatrix(eqx.Module):
    """Σ y_i a_i a_iᴴ over the measurement vectors a_i."""

    misfit: IntensityMisfit

    def apply(self, v: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        return (
            jnp.conj(jax.grad(lambda u: jnp.sum(self.misfit.data() * self.misfit.frames(u)))(v))
            / self.misfit.counts[0].size ** 2
            / 2
        )

    def preconditioner(self, v: Complex[Array, "*shape"]) -> Operator:
        return lambda r: r


def _spectral_start(misfit: IntensityMisfit) -> Complex[Array, "*shape"]:
    """The spectral matrix's top eigenvector, scaled to give as much light as the data hold."""
    seed = jax.random.normal(jax.random.key(0), misfit.model.shape, misfit.model.object.dtype)
    x = fix_global_phase(top_eigenvector(_SpectralMatrix(misfit), seed, _SPECTRAL_STEPS))
    return x * sqrt(divide(misfit.data().sum(), misfit.frames(x).sum()))


def _descend(
    solver: WirtingerFlow, misfit: IntensityMisfit, start: Complex[Array, "*shape"]
) -> tuple[Complex[Array, "*shape"], Float[Array, " steps"], Int[Array, ""]]:
    """Run the optimiser on the real and imaginary parts, which spares it JAX's convention for complex gradients."""
    pair = jnp.stack([start.real, start.imag])
    optimizer = _plain_steps(misfit, start) if solver.optimizer == "plain" else solver.optimizer or optax.lbfgs()
    optimizer = optax.with_extra_args_support(optimizer)
    searches = bool(optax.tree.get_all_with_path(jax.eval_shape(optimizer.init, pair), "value"))
    fixed, pair = jax.lax.stop_gradient((misfit, pair)) if searches else (misfit, pair)

    def loss(pair: Array) -> Array:
        return fixed.value(jax.lax.complex(*pair))

    def step(pair: Array, state: Any) -> tuple[Array, Any, Array]:
        if searches and optax.tree.get(state, "grad") is not None:
            value, gradient = optax.value_and_grad_from_state(loss)(pair, state=state)
        else:
            value, gradient = jax.value_and_grad(loss)(pair)
        update, state = optimizer.update(gradient, state, pair, value=value, grad=gradient, value_fn=loss)
        return pair + update.astype(pair.dtype), state, value

    if searches:
        pair, values, steps = _until_converged(step, pair, optimizer.init(pair), solver.steps)
        x = stationary(misfit, jax.lax.complex(*pair))
    else:
        pair, values = _for_all_steps(step, pair, optimizer.init(pair), solver.steps)
        x = jax.lax.complex(*pair)
        steps = jnp.asarray(solver.steps)
    return x, sqrt(divide(4 * fixed.counts[0].size * values, abs2(fixed.data()).sum())), steps


def _plain_steps(misfit: IntensityMisfit, like: Complex[Array, "*shape"]) -> optax.GradientTransformation:
    """The original divides its steps by ‖x‖², which sets its curvature.

    A window sees only part of x, so here the divisor is the most light that any pixel shares in.
    """
    weights = misfit.data().mean(axis=range(1, misfit.counts.ndim), keepdims=True) / misfit.counts[0].size
    curvature = jnp.abs(jax.grad(lambda x: jnp.sum(weights * misfit.frames(x)))(jnp.ones_like(like))).max() / 2
    return optax.sgd(lambda t: divide(jnp.minimum(-jnp.expm1(-(t + 1) / _PLAIN_RISE), _PLAIN_CEILING), curvature))


def _until_converged(step: Step, pair: Array, state: optax.OptState, steps: int) -> tuple[Array, Array, Array]:
    """The object's parts, the value after each step, and the number of steps. The last value fills up the rest."""

    def advance(carry: tuple) -> tuple:
        pair, state, values, count, idle = carry
        moved, state, value = step(pair, state)
        finite = jnp.isfinite(moved).all()
        # A step of only rounding may be chance; several in a row are the end.
        idle = jnp.where(finite & (norm(moved - pair) > 4 * epsilon_of(pair) * norm(pair)), 0, idle + 1)
        return jnp.where(finite, moved, pair), state, values.at[count].set(value), count + 1, idle

    carry = (pair, state, jnp.zeros(steps, pair.dtype), 0, 0)
    pair, _, values, count, _ = jax.lax.while_loop(lambda c: (c[3] < steps) & (c[4] < 3), advance, carry)
    return pair, jnp.where(jnp.arange(steps) < count, values, values[count - 1]), jnp.asarray(count)


def _for_all_steps(step: Step, pair: Array, state: optax.OptState, steps: int) -> tuple[Array, Float[Array, " steps"]]:
    """These steps need not converge, so the derivative goes through each. It keeps one object a step."""

    def advance(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Array]:
        pair, state, value = step(*carry)
        return (pair, state), value

    (pair, _), values = jax.lax.scan(jax.checkpoint(advance), (pair, state), length=steps)
    return pair, values
