"""The default solver under `jax.jit` and `jax.vmap`: a fixed recipe from the same pure steps, with no race."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..descent import full_batch, minibatches
from ..descent.fit import Fit
from ..descent.misfit import add_block
from ..descent.preconditioner import NEAR_MINIMUM, Rates
from ..diagnostics.noise import matched_likelihood
from ..numerics.elementary import select
from .fits import with_effect
from .job import Job
from .on_frames import EXACT, STRONG, with_later
from .passes import LAG_STAGES, LAG_TOLERANCE, MINIBATCH, ROUND, has_more_to_gain, lag_stage

_ROUNDS, _TOLERANCE, _MOST_PASSES, _TRIAL_PASSES = 10, 5e-5, 1000, 25
# With a fixed probe, an effect stays if it gains this share of the misfit, beyond what its freedom gains by chance.
_CLEAR_GAIN = 0.02


def follow_recipe(job: Job, fit: Fit, from_flat: bool) -> Fit:
    plan, dtype = job.plan, job.seen.mean.dtype
    if from_flat:
        fit = _short_lags(job, fit, (job.seen.contrast > STRONG) & job.instrument.may_wrap())
    if plan.free_probe or plan.optimizer.own is not None:
        fit = _minibatches(job, fit)
    fit = _converge(job, with_later(job, fit), Rates(), 1e-3, _MOST_PASSES)[0]
    likelihood, weight = matched_likelihood(plan.likelihood, not plan.free_probe, job.seen, job.noise(fit))
    fit = job.cast(fit._replace(likelihood=likelihood, prior_weight=weight))
    trials = () if plan.free_probe else plan.wishes.trials
    rates, tolerance = (NEAR_MINIMUM, EXACT) if dtype == np.float64 else (Rates(), _TOLERANCE)
    chance = 2 / len(job.chosen) + 2 / job.seen.mean.size

    def stage(n: Any, best: tuple[Fit, Any]) -> tuple[Fit, Any]:
        """The fit converges, each effect is tried, and if one has stayed it converges again."""
        fit, is_trial = best[0], (n > 0) & (n <= len(trials))
        for number, effect in enumerate(trials, 1):
            fit = select(n == number, with_effect(job, fit, effect), fit)
        found = _converge(job, fit, rates, tolerance, jnp.where(is_trial, _TRIAL_PASSES, _MOST_PASSES))
        return select(~is_trial | (found[1] * (1 + _CLEAR_GAIN + chance) < best[1]), found, best)

    return jax.lax.fori_loop(0, 1 + len(trials) + bool(trials), stage, (fit, jnp.zeros((), dtype)))[0]


def _minibatches(job: Job, fit: Fit) -> Fit:
    steps, dtype = job.frames.dealt.steps, job.seen.mean.dtype
    tables = np.stack([job.frames.dealt.shuffled(job.plan.seed + n)[:steps] for n in range(ROUND * _ROUNDS)])

    def take_round(n: Any, fit: Fit) -> Fit:
        rates = MINIBATCH._replace(
            fraction=1 / steps, shared=MINIBATCH.shared * (n > 0), per_frame=MINIBATCH.per_frame * (n > 0)
        )
        settled, _, _, scales, _ = job.preconditioned(fit, rates)
        state = minibatches.begin(settled, job.plan.optimizer)
        rate = jnp.where(n < _ROUNDS - 1, 1, np.linspace(1, 0, ROUND * steps)).astype(dtype)
        block = job.frames.block(jnp.asarray(tables).reshape(_ROUNDS, ROUND * steps, -1)[n])
        found = minibatches.take_steps(state, block, scales, minibatches.Pace(rate, rate >= 0), job.plan.optimizer)
        return select(jnp.isfinite(found.sums).all(), found.fit, fit)

    return jax.lax.fori_loop(0, _ROUNDS, take_round, fit)


def _short_lags(job: Job, whole: Fit, is_strong: Any) -> Fit:
    def stage(fit: Fit, settings: Any) -> tuple[Fit, None]:
        fit = _converge(job, *lag_stage(job, fit, *settings[:2]), LAG_TOLERANCE, settings[2] * is_strong)[0]
        return fit._replace(likelihood=whole.likelihood), None

    return jax.lax.scan(stage, whole, np.array(LAG_STAGES, job.seen.mean.dtype))[0]


def _converge(job: Job, fit: Fit, rates: Rates, tolerance: float, passes: Any) -> tuple[Fit, Any]:
    line, search, scales = full_batch.begin(*job.preconditioned(fit, rates))

    def take_pass(state: tuple) -> tuple:
        line, search, values, done, _ = state
        line, search = full_batch.advance(line, search, job.frames.run(add_block, None, search.trial), scales)
        values, done = values.at[done].set(line.value), done + 1
        return line, search, values, done, has_more_to_gain(job, values, done, tolerance) & (done < passes)

    first = (line, search, jnp.zeros(_MOST_PASSES, job.seen.mean.dtype), 0, jnp.asarray(passes > 0))
    line, search, *_ = jax.lax.while_loop(lambda state: state[-1], take_pass, first)
    return search.best, line.value
