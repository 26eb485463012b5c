"""The steps of `fit`: minibatches, L-BFGS, and the verdict. They are the same on the host and under `jax.jit`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ...data.frames import ScanLabel, SeveralScans
from ...diagnostics.noise import first_likelihood, matched_likelihood
from ...diagnostics.survey import Survey
from ...diagnostics.validation import Validator
from ...diagnostics.verdict import EXACT_FIT, is_too_faint, misses_seen_frames, worst_frames
from ...model.likelihood import LikelihoodName
from ...model.model import Model
from ...numerics.arrays import Values, chosen, in_precision, namespace, repeat_while
from ...numerics.elementary import divide, sqrt
from ...progress import Stage
from ...status import Status, flags
from ..continuation import STRONG_CONTRAST, from_coarse_to_fine
from ..full_batch import Convergence, converge
from ..minibatches import Optimizer, Run, Schedule, Stepping, begin, new_run, take_round, take_steps
from ..objective import NEWTON, OnPass, add_block
from ..report import FitReport
from .objective import BuiltObjective
from .scales import plain_scales

# Rounds of minibatches have this many passes. They go on while they gain this share, and until so many have diverged.
_ROUND = 3
_LEAST_GAIN = 0.3
_MOST_ROUNDS = 8
_SLOWEST_RATE = 1 / 16
# A start within this many times the noise is nearer than minibatches would come.
_NEAR = 1.5
# L-BFGS measures the curvature and the noise anew after this many passes, or when it has gained this share.
_LEG = 100
_MUCH = 0.3
# A user's optimiser is given this many passes to find a better misfit by this share.
_PATIENCE = 10
_SLIGHT = 0.02

# Up to this many times the noise, a fit has reached it.
_AT_NOISE = 1.1
# The status rests on this many scans at most.
_MOST_VALIDATED = 8


class _Legs(NamedTuple):
    """The state between two runs of L-BFGS."""

    objective: BuiltObjective
    last: Convergence
    passes: Int[Values, ""] | int
    is_unfinished: Bool[Values, ""]


@dataclasses.dataclass(frozen=True)
class Descent:
    """The frames and the options of one call of `fit`."""

    frames: SeveralScans
    seen: Survey
    likelihood: LikelihoodName | None
    optimizer: Any
    tolerance: float
    most_passes: int
    seed: int
    listener: Callable[[Stage], OnPass | None]

    def minimise(self, first: BuiltObjective) -> tuple[BuiltObjective, FitReport]:
        """Descend. If a strong object then stays above the noise, begin again by frequency continuation."""

        def attempt(state: tuple[int, _Legs, FitReport]) -> tuple[Any, _Legs, FitReport]:
            number, best, report = state
            legs = self._converged(self._roughly_fitted(self._coarsely_fitted(first, is_needed=number > 0)))
            own = self._report(legs)
            return number + 1, *chosen((number == 0) | (own.residual < report.residual), (legs, own), (best, report))

        def goes_on(state: tuple[int, _Legs, FitReport]) -> Any:
            number, _, report = state
            may_have_wrapped = (report.noise_ratio > _AT_NOISE) & (self.seen.contrast > STRONG_CONTRAST)
            return (number == 0) | ((number == 1) & may_have_wrapped)

        zero = np.zeros((), first.prior_weight.dtype)
        no_report = FitReport(np.int32(0), zero, zero, zero, np.int32(0))  # type: ignore[arg-type]
        _, legs, report = repeat_while(goes_on, attempt, (0, self._no_legs(first), no_report), self.frames.is_traced)
        return legs.objective, report

    def _coarsely_fitted(self, objective: BuiltObjective, is_needed: Values | bool) -> BuiltObjective:
        if is_needed is False:
            return objective
        amplitudes = in_precision(first_likelihood(self.seen), objective.prior_weight.dtype)
        listener: Any = self.listener(Stage.CONTINUATION)
        return from_coarse_to_fine(self.frames, objective, amplitudes, on_pass=lambda _: listener, is_needed=is_needed)

    def _roughly_fitted(self, objective: BuiltObjective) -> BuiltObjective:
        """Rounds of minibatches for as long as they gain much. The first has one pass, and the last cools."""
        if self.optimizer is not None:
            return self._by_own_optimizer(objective)

        def one_round(state: tuple[Run, Any, Any]) -> tuple[Run, Any, Any]:
            before, is_last, _ = state
            passes = namespace(before.rounds).where(before.rounds == 0, 1, _ROUND)
            listener = self.listener(Stage.MINIBATCHES)
            run = take_round(self.frames, before, Optimizer(), self.seed, passes, is_last, listener)
            gains = run.sums[:, 0].sum() < (1 - _LEAST_GAIN) * before.sums[:, 0].sum()
            has_stalled = (run.rate == before.rate) & (before.rounds > 0) & ~gains | (run.rounds >= _MOST_ROUNDS)
            return run, has_stalled, ~is_last & (run.rate >= _SLOWEST_RATE)

        sums = self.frames.run(add_block, None, objective).sums
        first = Run(objective, sums if self.frames.is_traced else np.asarray(sums))
        is_far = self._validator(objective, 0).noise().ratio > _NEAR
        last = repeat_while(lambda state: state[2], one_round, (first, np.False_, is_far), self.frames.is_traced)[0]
        return chosen(last.sums[:, 0].sum() < first.sums[:, 0].sum(), last.objective, objective)

    def _by_own_optimizer(self, objective: BuiltObjective) -> BuiltObjective:
        """Passes until the misfit has long not fallen. The best parameters are kept."""
        frames = self.frames
        optimizer = Optimizer(self.optimizer)
        scales = frames.call(plain_scales, objective, optimised=False).for_minibatches()
        schedule = Schedule(np.ones(frames.steps, objective.prior_weight.dtype), frames.is_training)
        listener = self.listener(Stage.MINIBATCHES)

        def one_pass(state: tuple[Stepping[BuiltObjective], BuiltObjective, Any, Any, Any]) -> tuple[Any, ...]:
            stepping, best, least, done, last_gain = state
            stepping = frames.run(take_steps, stepping, scales, schedule, optimizer, order=self.seed + done)
            sums = stepping.sums if frames.is_traced else np.asarray(stepping.sums)
            if listener and not frames.is_traced:
                listener(stepping.objective, np.asarray(sums))
            misfit = sums[:, 0].sum()
            gained = (stepping.objective, misfit, done)
            best, least, last_gain = chosen(misfit < (1 - _SLIGHT) * least, gained, (best, least, last_gain))
            return stepping, best, least, done + 1, last_gain

        def goes_on(state: tuple[Any, ...]) -> Any:
            *_, done, last_gain = state
            return (done < self.most_passes) & (done - last_gain <= _PATIENCE)

        stepping = frames.call(begin, objective, scales, optimizer, optimised=False)
        first = (stepping, objective, np.array(np.inf, objective.prior_weight.dtype), 0, 0)
        return repeat_while(goes_on, one_pass, first, frames.is_traced)[1]

    def _no_legs(self, objective: BuiltObjective) -> _Legs:
        zero = np.zeros((), objective.prior_weight.dtype)
        return _Legs(objective, Convergence(new_run(objective).sums, zero, zero, 0), 0, np.array(True))

    def _converged(self, objective: BuiltObjective) -> _Legs:
        """Runs of L-BFGS, each with the likelihood that suits the noise so far."""

        def one_leg(legs: _Legs) -> _Legs:
            noise = self._validator(legs.objective, 0).noise()
            likelihood, weight = matched_likelihood(self.likelihood, True, self.seen, noise)
            changes = in_precision({"likelihood": likelihood, "prior_weight": weight}, weight.dtype)
            # A fit that runs to the end needs the curvature that L-BFGS has learnt.
            longest = _LEG if weight.dtype == np.float32 else 10 * _LEG
            allowed = namespace(legs.passes).minimum(self.most_passes - legs.passes, longest)
            listener = self.listener(Stage.FULL_BATCH)
            fitted, last = converge(
                self.frames, legs.objective.replace(**changes), self.tolerance, allowed, NEWTON, listener
            )
            is_unfinished = (last.passes == allowed) | (last.value < (1 - _MUCH) * last.first_value)
            return _Legs(fitted, last, legs.passes + last.passes, is_unfinished)

        def goes_on(legs: _Legs) -> Values:
            return legs.is_unfinished & (legs.passes < self.most_passes)

        return repeat_while(goes_on, one_leg, self._no_legs(objective), self.frames.is_traced)

    def _validator(self, objective: BuiltObjective, number: int) -> Validator:
        scan = self.frames.scans[number]
        model = scan.call(_model_of, objective, scan.label, optimised=False)
        return Validator(scan, model, np.ones(len(scan.stack), bool), self.seen)

    def _report(self, legs: _Legs) -> FitReport:
        """The worst of some scans stands for all."""
        count = len(self.frames.scans)
        numbers = np.unique(np.linspace(0, count - 1, _MOST_VALIDATED).round().astype(int))
        figures = []
        for validator in (self._validator(legs.objective, int(number)) for number in numbers):
            noise = validator.noise()
            prediction = validator.prediction(noise=noise)
            figures.append((noise.ratio, prediction.unexplained, prediction.information))
        xp = namespace(figures, legs.last.sums)
        ratios, unexplained, information = xp.array(figures).T
        _, squares, counts = legs.last.sums.sum(axis=0)
        residual = sqrt(divide(squares, counts))
        # A prior, or a network, determines what the frames do not.
        unknowns = min(legs.objective.size / 2, np.prod(validator.model.shape))
        is_faint = is_too_faint(information.mean() * len(legs.objective.active) / unknowns, residual)
        misses = misses_seen_frames(unexplained.max(), ratios.max(), residual, is_exact_model=True)
        is_wrong_in_part = (
            worst_frames(divide(*legs.last.sums.T[1:]))[1] & (ratios.max() > _AT_NOISE) & (residual > EXACT_FIT)
        )
        status = flags(
            {
                Status.NOT_FINITE: ~(legs.last.value < np.inf),
                Status.UNFINISHED: legs.is_unfinished,
                Status.ABOVE_NOISE: misses | is_wrong_in_part,
                Status.UNRELIABLE: is_faint,
            }
        )
        residual, ratio, share = in_precision((residual, ratios.max(), unexplained.max()), residual.dtype)
        return FitReport(status, residual, ratio, share, xp.asarray(legs.passes, np.int32))


def _model_of(objective: BuiltObjective, label: ScanLabel) -> Model:
    return objective.model(label.unlike_scan, label.like_scan)
