"""Tuning ε and designing a window, by stochastic gradient descent on the final error."""

from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Inexact, PRNGKeyArray

from ..errors import InputError
from ..model.checks import as_numbers, per_axis, require_memory, require_signal
from ..model.scan import Scan
from ..numerics.compiling import compiler_options
from ..numerics.elementary import cis, norm, select
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.solver import Solver
from .experiment import Experiment
from .trials import Objective, Objects, Trials

Constraint = Literal["complex", "real", "nonnegative", "phase"]

# At a symmetric window the error has no derivative, so a free window starts this far from the given one.
_NUDGE = 0.1
# The gate's best ε is a little off the hard threshold's. These factors are tried on training objects to make up for it.
_GATE_TO_THRESHOLD = 10 ** np.linspace(-0.4, 0.4, 9)
# Far from its best, the error hardly depends on ε. So the descent begins at the best of these, and the given one.
_FIRST_LOOKS = np.logspace(-5, -1, 7).tolist()


class Design(eqx.Module):
    """A tuned experiment. `before` and `after` are mean errors on objects and noise that the optimiser never saw."""

    window: Inexact[Array, "*window"]
    before: Float[Array, ""]
    after: Float[Array, ""]
    history: Float[Array, " steps"]
    """The geometric mean of the error on each step's training batch."""
    epsilon: Float[Array, ""] | None = None
    parameters: Any = None
    """Those of the window's family, if there is one, or those of an experiment that were varied."""
    experiment: Experiment | None = None
    """From `design_experiment`. `before` and `after` are then predicted errors."""

    @property
    def gain(self) -> Float[Array, ""]:
        """How many times lower the error has become."""
        return self.before / self.after


def tune_epsilon(
    window: Inexact[ArrayLike, "*window"],
    objects: Objects,
    *,
    snr: float | None = None,
    dose: float | None = None,
    solver: BlockPR | SubspaceCompletion | None = None,
    steps: int | None = None,
    batch: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    key: PRNGKeyArray | None = None,
    scan: Scan | None = None,
    frequencies: int | tuple[int, ...] | None = None,
) -> Design:
    """Find the ε with the least mean error, by following its gradient through the smooth gate.

    Args:
        solver: The solver to tune, with the ε to compare with. By default `SubspaceCompletion(1e-3)`.
        steps: By default 80, each on a `batch` of 8. A large scan averages its own noise, and gets down to 24 on 1.
        optimizer: It acts on ln ε. By default Adam with a decaying rate.

    The other arguments are those of `design_window`.
    """
    solver = SubspaceCompletion(1e-3) if solver is None else solver
    if not isinstance(solver, BlockPR | SubspaceCompletion) or solver.epsilon is None or solver.epsilon <= 0:
        raise InputError("'solver' must be BlockPR or SubspaceCompletion, with a positive epsilon to start from")
    given = _as_start(window)
    trials = Trials(objects, given, snr, dose, scan, frequencies)
    (train, _, test) = _keys(key)

    def experiment(logarithm: Array) -> tuple[Array, Objective]:
        return given, solver._with(jnp.exp(logarithm), smooth=True)

    batch = trials.at_most(8) if batch is None else batch
    steps = 16 + 8 * trials.at_most(8) if steps is None else steps
    rate = 0.2 if trials.at_most(8) == 8 else 0.5
    validator = trials.validator()

    def best_of(epsilons: list[float]) -> BlockPR | SubspaceCompletion:
        tried = [solver._with(jnp.asarray(epsilon, float), solver.smooth) for epsilon in epsilons]
        return min(tried, key=lambda one: np.nan_to_num(validator(given, one, train, False), nan=np.inf).item())

    first = solver._with(jnp.asarray(solver.epsilon, float), solver.smooth)
    start = best_of([float(solver.epsilon), *_FIRST_LOOKS]).epsilon
    logarithm, history = _optimise(trials, experiment, jnp.log(start), optimizer, rate, steps, batch, train)  # type: ignore[arg-type]
    tuned = best_of([float(start), *(np.exp(float(logarithm)) * _GATE_TO_THRESHOLD)])  # type: ignore[arg-type]
    return Design(
        given, validator(given, first, test, True), validator(given, tuned, test, True), history, tuned.epsilon
    )


def design_window(
    start: Any,
    objects: Objects,
    *,
    snr: float | None = None,
    dose: float | None = None,
    objective: Objective = "bound",
    constraint: Constraint = "complex",
    family: Callable[[Any], Inexact[Array, "*window"]] | None = None,
    steps: int = 300,
    batch: int | None = None,
    optimizer: optax.GradientTransformation | None = None,
    key: PRNGKeyArray | None = None,
    scan: Scan | None = None,
    frequencies: int | tuple[int, ...] | None = None,
) -> Design:
    """Find the window with the least mean error. It keeps the norm of the first, so the dose stays the same.

    Args:
        start: The window to start from, or with a `family`, the real parameters to start from.
        objects: A function that draws an object from a key, or a stack of objects, of which the first quarter is held
            out for judging.
        snr: Gaussian noise, at this many decibels for the first window. Its size then stays fixed.
        dose: Or Poisson noise, as in `add_poisson_noise`.
        objective: A solver, whose error is lowered, or "bound" for the Cramér–Rao bound.
        constraint: What a free window may be. "phase" keeps the first window's amplitude.
        family: A differentiable function from a pytree of parameters to a window.
        steps: The optimiser's steps, each on `batch` fresh trials: by default 4, and fewer on a large scan.
        optimizer: Any optax optimiser that needs only gradients. By default Adam with a decaying rate.
        key: The source of all randomness.
        scan: As for `measure`, and so is `frequencies`. On an open scan the error is that of the pixels which the first
            window lights, and the default solver is given the window as it is.
    """
    if not isinstance(objective, Solver) and objective != "bound":
        raise InputError(f"'objective' must be a solver or 'bound', not {objective!r}")
    if family is not None and constraint != "complex":
        raise InputError("'constraint' is for a free window: build the constraint into the 'family'")
    train, nudge, test = _keys(key)
    if family is None:
        first = _as_start(start)
        shape, parameters = _free_window(first, constraint, nudge)
    else:
        shape = family
        parameters = jax.tree.map(lambda v: jnp.asarray(v, float), start)
        first = _as_start(family(parameters))
    trials = Trials(objects, first, snr, dose, scan, frequencies)

    def experiment(parameters: Any) -> tuple[Array, Objective]:
        window = shape(parameters)
        return window * (norm(first) / norm(window)), objective

    rate = 0.15 if family is None else 0.02
    batch = trials.at_most(4) if batch is None else batch
    parameters, history = _optimise(trials, experiment, parameters, optimizer, rate, steps, batch, train)
    window = experiment(parameters)[0]
    validator = trials.validator()
    before, after = (
        validator(w.astype(jnp.result_type(first, window)), objective, test, True) for w in (first, window)
    )
    return Design(window, before, after, history, parameters=None if family is None else parameters)


def _as_start(window: Any) -> Inexact[Array, "*window"]:
    window = as_numbers("window", window)
    require_signal("window", window)
    return window


def _keys(key: PRNGKeyArray | None) -> PRNGKeyArray:
    return jax.random.split(jax.random.key(0) if key is None else key, 3)


def _free_window(first: Array, constraint: Constraint, key: PRNGKeyArray) -> tuple[Callable[[Array], Array], Array]:
    """A map from real parameters of order one onto the allowed windows, and parameters near those of `first`."""
    scaled = first * (first.size**0.5 / norm(first))
    forms: dict[str, tuple[Callable[[Array], Array], Array]] = {
        "complex": (lambda pair: jax.lax.complex(*pair), jnp.stack([scaled.real, scaled.imag])),
        "real": (lambda values: values, jnp.abs(scaled) if jnp.iscomplexobj(first) else scaled),
        "nonnegative": (jnp.square, jnp.sqrt(jnp.abs(scaled))),
        "phase": (lambda phase: jnp.abs(first) * cis(phase), jnp.angle(scaled)),
    }
    if constraint not in forms:
        raise InputError(f"'constraint' must be one of {', '.join(forms)}, not {constraint!r}")
    shape, parameters = forms[constraint]
    return shape, parameters + _NUDGE * jax.random.normal(key, parameters.shape, parameters.dtype)


def _optimise(
    trials: Trials,
    experiment: Callable[[Any], tuple[Array, Objective]],
    parameters: Any,
    optimizer: optax.GradientTransformation | None,
    rate: float,
    steps: int,
    batch: int,
    key: PRNGKeyArray,
) -> tuple[Any, Float[Array, " steps"]]:
    """Descend on the mean of ln(error): it has no scale, and one failed trial does not swamp its batch."""
    (steps,) = per_axis("steps", steps, 1)
    (batch,) = per_axis("batch", batch, 1)
    # Near a zero singular value the gradient is huge, and unclipped it would stall Adam for many steps.
    chosen = optimizer or optax.chain(
        optax.clip_by_global_norm(1.0), optax.adam(optax.cosine_decay_schedule(rate, steps, 0.02))
    )

    def loss(parameters: Any, key: PRNGKeyArray) -> Array:
        return jnp.log(trials.error(*experiment(parameters), key))

    def step(old: tuple[Any, Any], keys: PRNGKeyArray) -> tuple[tuple[Any, Any], Array]:
        each = jax.lax.map(lambda key: jax.value_and_grad(loss)(old[0], key), keys)  # One trial is held at a time.
        value, gradient = jax.tree.map(lambda values: values.mean(axis=0), each)
        update, state = chosen.update(gradient, old[1], old[0])
        finite = jnp.isfinite(optax.tree.norm(gradient))
        return select(finite, (optax.apply_updates(old[0], update), state), old), value

    parameters = jax.tree.map(lambda v: jnp.asarray(v, v.dtype), parameters)
    state = (parameters, chosen.init(parameters))
    history = []
    state = jax.tree.map(lambda v: jnp.asarray(v, v.dtype), state)
    all_keys = jax.random.split(key, (steps, batch))
    program = jax.jit(step).lower(state, all_keys[0]).compile(compiler_options())
    size = getattr(program.memory_analysis(), "temp_size_in_bytes", 0)
    require_memory("the gradient of one trial", size, "use a smaller scan or window")
    for keys in all_keys:
        state, value = program(state, keys)
        history.append(value)
    return state[0], jnp.exp(jnp.asarray(np.array(history)))
