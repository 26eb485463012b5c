"""The host's loops over passes. It waits once a pass, for the sums of the frames."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..descent import full_batch, minibatches
from ..descent.fit import Fit
from ..descent.misfit import add_block, is_all_kernel
from ..descent.preconditioner import Rates
from ..diagnostics.noise import first_likelihood
from ..feeding.devices import from_first_process
from .fits import with_light
from .job import Job

# The shares of a Newton step that a minibatch takes, before momentum. Pixels at the scan's rim are held back firmly,
# since the probe spreads and moves between two measurements of the dose.
MINIBATCH = Rates(object=0.35, probe=0.35, shared=0.1, per_frame=0.3, dim=0.05, delicate=0.0)
# A held-out frame's own numbers have no object to share their step with.
_HELD_OUT_RATE = 2.0
# A round of this many passes shares one preconditioner.
ROUND = 2
# The steps have stalled when two rounds together gain less than this share of the held-out misfit.
_STALLED, _MOST_ROUNDS = 0.02, 50
# A round that multiplies the misfit by the first, or whose residual is the second, has diverged. It is taken back, and
# the steps are halved.
_DIVERGED, _WILDEST = 1.5, 10.0
# Progress is judged over this many passes, since single L-BFGS steps are uneven.
_PATIENCE = 5
# All others build on the first rings of frames, so after each of those L-BFGS runs, to this gain or so many passes.
_CONVERGED_RINGS, _RING_TOLERANCE, _RING_PASSES = 2, 0.025, 60
# Data without noise are fitted until the residual is this power of the rounding unit.
_ROUNDING_POWER = 0.6
# For a strong object: the lag window's width in pixels, the object's highest frequency, and the most passes.
LAG_STAGES, LAG_TOLERANCE = ((1, 0.04, 10), (1.5, 0.08, 20), (2.5, 0.12, 20), (4, 0.16, 15)), 3e-3


class Run(NamedTuple):
    """A fit, its frames' sums in the last pass, and the factor on its steps."""

    fit: Fit
    sums: Float[np.ndarray, "frames 3"] = np.full((1, 3), np.inf)
    rate: float = 1.0
    rounds: int = 0


@np.errstate(invalid="ignore")
def residual_of(sums: Float[np.ndarray, "frames 3"]) -> float:
    """‖√model − √counts‖ / ‖√counts‖."""
    return float(np.sqrt(sums[:, 1].sum() / max(sums[:, 2].sum(), 1e-30)))


def held_out_misfits(job: Job, run: Run) -> Float[np.ndarray, " held_out"]:
    """Or those of all frames, if the scan is too small to hold any out."""
    misfits = from_first_process(np.resize(run.sums[:, 0], len(job.chosen)).astype(float))
    return np.nan_to_num(misfits[job.held_out] if job.held_out.any() else misfits, nan=np.inf, posinf=np.inf)


def take_round(
    job: Job, run: Run, stage: str, passes: int = ROUND, cools: bool = False, teaches_all: bool = False
) -> Run:
    """Passes of minibatches. Those that cool let their steps shrink to nothing, which averages out their noise."""
    dealt, dtype = job.frames.dealt, job.seen.mean.dtype
    teaches = np.arange(len(dealt.table)) < (dealt.steps if teaches_all else dealt.teaching)
    rates = MINIBATCH._replace(fraction=1 / teaches.sum())
    # Under a clear object, an effect has no curvature to go by.
    rates = rates._replace(shared=0, per_frame=0) if run.rounds == 0 else rates
    fit, _, _, scales, _ = job.preconditioned(run.fit, rates)
    state = job.call(minibatches.begin, fit, job.plan.optimizer, hastily=True)
    for done in range(passes):
        rate = run.rate * (1 - cools * (done + np.arange(len(teaches)) / teaches.sum()) / passes)
        pace = minibatches.Pace(np.where(teaches, rate, _HELD_OUT_RATE).astype(dtype), teaches)  # type: ignore[arg-type]
        order = job.plan.seed + ROUND * run.rounds + done
        state = job.frames.run(minibatches.take_steps, state, scales, pace, job.plan.optimizer, order=order)
        sums = np.asarray(state.sums).astype(float)
        before = run.sums[:, 0].sum() if len(run.sums) == len(sums) else np.inf
        is_worse = not sums[:, 0].sum() < _DIVERGED * before * (1 + (done == 0))
        if is_worse or not (np.isfinite(sums).all() and residual_of(sums) < _WILDEST):
            return run._replace(rate=run.rate / 2, rounds=run.rounds + bool(run.rounds))
        job.tell(job, stage, state.fit, sums[: len(job.chosen)][~job.held_out | teaches_all])
    return Run(
        with_light(state.fit, (sums[:, 2] / job.seen.mean.size + 1e-9 * (sums[:, 0] > 0)).astype(dtype)),
        sums,
        run.rate,
        run.rounds + 1,
    )


def take_rounds(job: Job, run: Run, stage: str, rounds: int) -> Run:
    """So many rounds, of which the last cools. A clear object gets one more pass first."""
    for _ in range(4):
        run = run if run.rounds else take_round(job, run, stage, 1)
    for left in range(rounds, 0, -1):
        run = take_round(job, run, stage, cools=left == 1)
    return run


def ring_by_ring(job: Job, fit: Fit) -> Run:
    """The start of a run, in which the frames join in as the instrument wants."""
    run, light = Run(fit), np.asarray(fit.geometry.light)
    for number, used in enumerate(job.instrument.rings()):
        run = Run(with_light(run.fit, light * used[job.numbers]), rate=run.rate, rounds=run.rounds)
        run = take_rounds(job, run, "small batches", 1)
        if number < _CONVERGED_RINGS:
            run = run._replace(fit=converge_on_seen(job, run.fit, "small batches", _RING_TOLERANCE, _RING_PASSES))
    return Run(with_light(run.fit, light), rate=run.rate, rounds=run.rounds)


def until_stalled(job: Job, run: Run, stage: str) -> Run:
    """Rounds for as long as the held-out frames gain, and then one that cools."""
    run, misfits = take_rounds(job, run._replace(sums=Run._field_defaults["sums"]), stage, 0), []
    for _ in range(_MOST_ROUNDS):
        before, run = run, take_round(job, run, stage)
        misfits += [held_out_misfits(job, run).sum()] * (run.rate == before.rate)
        if len(misfits) > 2 and min(misfits[-2:]) > (1 - _STALLED) * min(misfits[:-2]):
            break
    return take_round(job, run, stage, cools=True)


def converge(job: Job, fit: Fit, stage: str, tolerance: float, passes: int, rates: Rates = Rates()) -> Run:  # noqa: B008
    """L-BFGS on all frames in use, until a pass gains less than this share of the misfit."""
    line, search, scales = job.call(full_batch.begin, *job.preconditioned(fit, rates), hastily=True)
    values, hastily = np.zeros(passes), is_all_kernel(fit)
    for done in range(1, passes + 1):
        total = job.frames.run(add_block, None, search.trial, hastily=hastily)
        line, search = job.call(full_batch.advance, line, search, total, scales, consumes=True)
        values[done - 1], sums = np.array(line.value), np.asarray(search.sums)
        job.tell(job, stage, search.best, sums)
        if not has_more_to_gain(job, values, done, tolerance):
            break
    return Run(search.best, sums, rounds=1)


def converge_on_seen(job: Job, fit: Fit, *how: Any) -> Fit:
    """`converge`, while the held-out frames stay out."""
    light = np.asarray(fit.geometry.light)
    seen = with_light(fit, light * ~np.pad(job.held_out, (0, len(light) - len(job.held_out))))
    return with_light(converge(job, seen, *how).fit, light)


@np.errstate(invalid="ignore")
def has_more_to_gain(job: Job, values: Float[Any, " passes"], done: Any, tolerance: float) -> Any:
    """From L-BFGS's value after each pass. A first step that is far too long needs some passes to shrink."""
    floor = len(job.chosen) * job.seen.mean.size * np.finfo(job.seen.mean.dtype).eps ** (2 * _ROUNDING_POWER)
    value, earlier = values[done - 1], values[(done > _PATIENCE) * (done - 1 - _PATIENCE)]
    falling = (earlier - value > _PATIENCE * tolerance * abs(value)) | (done <= _PATIENCE * (1 + (value == values[0])))
    return falling & (abs(value) > floor) & (value < np.inf)


def lag_stage(job: Job, fit: Fit, reach: Any, cutoff: Any) -> tuple[Fit, Rates]:
    """The way into the right basin for a strong object, whose phase wraps under the probe.

    Differences of phase over a short lag do not wrap, and a Gaussian window on the lags is a blur of the frames. So
    blurred frames are fitted, by a smooth factor. Minibatches would leave tears at the dim rim of the scan.
    """
    likelihood = job.cast(first_likelihood(job.seen)._replace(reach=1.0 * reach))
    return fit._replace(likelihood=likelihood), Rates(0.0, 0.0, 0.0, 0.0, cutoff)
