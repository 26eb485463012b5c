"""Steps on random parts of the frames. Far from the answer each gains nearly what a step on all frames would."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ..numerics.control import count_up, jit_hastily, pick, repeat, scalar, when
from .estimate import Estimate, misfit_and_gradient
from .gauge import adapted, settled
from .scaling import Freedom, Scaling, measure_scaling
from .state import Fit, Job, Origin
from .variables import moved, penalty, pulled, size_of

# The variables are scaled by their curvature, so plain momentum does as well as Adam, with half the state.
_MOMENTUM = optax.sgd(1.0, momentum=0.8, nesterov=True)
# With fewer parts than this, L-BFGS on all frames gains more in a pass.
_FEWEST_PARTS = 6
# A round of this many passes shares one measurement of the curvature.
_ROUND = 2
# The steps stay long while a pass gains this share of the misfit, and for no more rounds than this.
_GAIN, _MOST_ROUNDS = 0.04, 40
# A round that multiplies the misfit by this much has diverged. It is taken back, and the steps are halved.
_DIVERGED = 1.5
# The noise of long steps may raise a settled misfit this many times.
_FIRST_RISE = 3.0


class Run(NamedTuple):
    """A fit, the scaling of its variables, its misfit in the last pass, and the factor on its steps."""

    fit: Fit
    scaling: Scaling
    misfit: Any
    heat: Any
    earlier: tuple[Fit, Any]
    """The fit and the misfit of one round before. A round can diverge in its last steps, too late to show."""


def are_worthwhile(job: Job) -> bool:
    """Whether there are frames enough."""
    return job.frames.parts >= _FEWEST_PARTS or job.plan.optimizer is not None


def descend(job: Job, fit: Fit, name: str, origin: Origin, warm_up: bool) -> Fit:
    """Take long steps for as long as they gain, then let them shrink to nothing, which averages out their noise."""
    run = begin(job, fit, Freedom(effects=not warm_up))
    if warm_up:
        run = rescaled(job, take_round(job, run, name, origin, 1))
        run = run._replace(
            earlier=(run.fit, run.misfit)
        )  # The effects are now free, and a flat object would lose them.
    return take_round(job, while_gaining(job, run, name, origin), name, origin, _ROUND, cools=True).fit


def briefly(job: Job, fit: Fit, name: str, origin: Origin, warm_up: bool = False) -> Fit:
    """One pass of long steps, and one round of shrinking ones."""
    run = rescaled(job, take_round(job, begin(job, fit, Freedom(effects=not warm_up)), name, origin, 1))
    return take_round(job, run, name, origin, _ROUND, cools=True).fit


def begin(job: Job, fit: Fit, freedom: Freedom) -> Run:
    """With full steps, and a misfit that the first round should stay below."""
    sample = scalar(misfit_and_gradient(fit.estimate, fit.geometry, fit.likelihood, job.frames, 0, 1)[0])
    misfit = scalar(_FIRST_RISE * job.frames.parts * sample, sample.dtype)
    return Run(fit, _scaling(job, fit, freedom), misfit, np.ones((), sample.dtype), (fit, misfit))


def _scaling(job: Job, fit: Fit, freedom: Freedom) -> Scaling:
    return measure_scaling(fit, job.frames, freedom._replace(fraction=1 / job.frames.parts))


def rescaled(job: Job, run: Run) -> Run:
    """The curvature changes as the estimate does, and outside a trial, so do the priors."""
    fit = run.fit if job.is_trial else adapted(run.fit)
    if fit is not run.fit:  # A heavier prior raises the objective, and that is no divergence.
        run = run._replace(misfit=run.misfit + scalar(_penalty(fit)) - scalar(_penalty(run.fit)))
    return run._replace(fit=fit, scaling=_scaling(job, fit, Freedom()))


@jit_hastily
def _penalty(fit: Fit) -> Float[Array, ""]:
    return fit.prior_weight * penalty(fit.estimate, fit.estimate)  # type: ignore[operator]


def while_gaining(job: Job, run: Run, name: str, origin: Origin) -> Run:
    """Rounds of steps of one length."""

    def one_more(state: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
        before, _, rounds = state
        after = take_round(job, before, name, origin, _ROUND)
        gains = (after.misfit < (1 - _GAIN) ** _ROUND * before.misfit) | (after.heat < before.heat)
        return when(gains, lambda run: rescaled(job, run), after), gains, rounds + 1

    return repeat(lambda s: s[1] & (s[2] < _MOST_ROUNDS), one_more, (run, np.True_, np.int32(0)))[0]


def take_round(job: Job, run: Run, name: str, origin: Origin, passes: int, cools: bool = False) -> Run:
    """Some passes, each with one step for every part of the frames."""
    fit, scaling, parts, dtype = run.fit, run.scaling, job.frames.parts, run.fit.geometry.used.dtype
    geometry, optimizer = fit.geometry, job.plan.optimizer or _MOMENTUM
    priors = scaling.priors(fit.prior_weight / parts)
    # A user's optimiser sees variables in the object's own unit, as its usual rates expect.
    unit = np.ones((), dtype) if job.plan.optimizer is None else scaling.pixel

    def take_pass(done: Any, state: tuple[Estimate, Any, Any]) -> tuple[Estimate, Any, Any]:
        def take_step(n: Any, state: tuple[Estimate, Any, Any]) -> tuple[Estimate, Any, Any]:
            estimate, memory, misfit = state
            total = misfit_and_gradient(estimate, geometry, fit.likelihood, job.frames, n, 1)
            heat = scalar(run.heat * (1 - cools * (done * parts + n) / (passes * parts)), dtype)
            value, gradient = pulled(estimate, geometry, scaling.scales, total, priors)
            step, memory = _update(optimizer, gradient, memory, unit, heat)
            return moved(estimate, geometry, scaling.scales, step), memory, misfit + scalar(value)

        estimate, memory, misfit = count_up(parts, take_step, (*state[:2], np.zeros((), dtype)), scaling)
        holds = misfit < _DIVERGED * run.misfit
        job.on_pass(name, *pick(holds, (misfit, fit._replace(estimate=estimate)), (run.misfit, fit)), origin)
        return estimate, memory, misfit

    first = (fit.estimate, _no_memory(optimizer, size_of(fit.estimate, geometry), jnp.dtype(dtype)), run.misfit)
    estimate, _, misfit = count_up(passes, take_pass, first, scaling)
    after = Run(settled(job, fit._replace(estimate=estimate)), scaling, misfit, run.heat, (fit, run.misfit))
    return pick(
        misfit < _DIVERGED * run.misfit, after, Run(run.earlier[0], scaling, run.earlier[1], run.heat / 2, run.earlier)
    )


@jit_hastily
def _no_memory(optimizer: optax.GradientTransformation, size: int, dtype: Any) -> Any:
    return optimizer.init(jnp.zeros(size, dtype))


@functools.partial(jax.jit, static_argnums=0, donate_argnums=(1, 2))
def _update(
    optimizer: optax.GradientTransformation, gradient: Float[Array, " n"], memory: Any, unit: Array, heat: Array
) -> tuple[Float[Array, " n"], Any]:
    step, memory = optimizer.update(gradient / unit, memory, jnp.zeros_like(gradient))
    return heat / unit * step, memory  # type: ignore[operator]
