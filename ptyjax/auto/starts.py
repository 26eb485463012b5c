"""Step 1: find a start from which the fit predicts the held-out frames.

The instrument offers groups of starts. Those of a group are fitted for a few rounds on a subset of the scan, and the
worst are dropped, again and again. The best are then fitted on the whole scan. If none convinces, the next group is
tried.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..data.devices import from_first_process
from ..diagnostics.prediction import Prediction
from ..diagnostics.validation import CLEAR
from ..instruments.instrument import Image, Instrument, Probe, Start
from ..instruments.plan import Plan
from ..optimize.continuation import STRONG_CONTRAST
from ..optimize.leaves.objective import ModelObjective
from ..optimize.minibatches import new_run
from ..progress import Stage
from ..solvers.fit_data import FitData
from .depth import fitted_roughly
from .gauge import in_gauge
from .objectives import from_start
from .training import Run, Trainer

# For each elimination: the rounds before it, and the most candidates that go on from it.
_ELIMINATIONS = ((2, 4), (3, 2), (4, 1))
# A candidate is dropped if its misfit is this many times the best.
_OUT_OF_REACH = 1.5
# Or if it is within this factor of another's, since both have then found the same minimum.
_SAME_MINIMUM = 1.02
# Thicknesses are ranked with at most so many slices.
_SLICES_TO_RANK = 8
# A fit of so many slices that leaves less than this share unexplained has no need of the runner-up.
_MANY_SLICES = 5
_LITTLE_TO_GAIN = 0.03
# Vortices are counted where the dose is at least this share of the greatest.
_VORTEX_DOSE = 0.1


class Attempt(NamedTuple):
    """A rough fit of the whole scan."""

    trainer: Trainer
    """With the positions in this fit's orientation."""
    run: Run
    prediction: Prediction
    """Of the held-out frames."""
    start: Start | None = None
    """Unless it was resumed."""
    words: tuple[str, ...] = ()
    """For the result's choices."""


class _Entry(NamedTuple):
    misfit: float
    start: Start
    run: Run


@dataclasses.dataclass(frozen=True)
class Starter:
    """Makes attempts."""

    whole: Trainer
    subset: Trainer
    instrument: Instrument
    plan: Plan
    given_probe: Probe | None
    announce: Callable[[str], None] = lambda reason: None
    """It is told why a fit of the whole scan begins."""

    def best_attempt(self) -> Attempt:
        """Fit from the finalists of one group after another, until one convinces."""
        best = None
        for finalists in self.finalists():
            attempts = [self._attempt(finalists[0])]
            if _leaves_room_for_a_rival(attempts[0]):
                attempts += map(self._attempt, finalists[1:])
            leader = functools.reduce(better, attempts if best is None else [best, *attempts])
            if leader is not attempts[-1]:
                leader.trainer.go_back_to(leader.run, Stage.MINIBATCHES)
            if leader is not best:
                best = self._without_vortices(leader)
            image = best.trainer.data.image(best.run.objective)
            if best.prediction.convinces and not self.instrument.may_be_misled(image):
                break
        assert best is not None
        return best

    def attempt_from(self, start: Start) -> Attempt:
        """The same from one start."""
        return self._without_vortices(self._attempt(start))

    def going_on(self, resumed: Attempt) -> Attempt:
        """A resumed fit, or a better one from its probe: a checkpoint may be from before its vortices were mended."""
        data = resumed.trainer.data
        probe = from_first_process(resumed.run.objective.model.probe)
        if probe.shape[1:] != data.window:
            return resumed
        attempt = resumed._replace(start=Start(probe, data.orientation))
        mended = self._without_vortices(attempt)
        return resumed if mended is attempt else mended

    def finalists(self) -> Iterator[list[Start]]:
        """The best of each of the instrument's groups, as they are ranked with one slice.

        That is in transmission and at one wavelength, which is far quicker and finds the same probes.

        For a thick specimen they are then ranked again at each thickness. If that fails, so is their whole group.
        """
        plan = self.plan
        thin = dataclasses.replace(plan, stacks=())
        if plan.free_probe:
            groups = filter(None, self.instrument.starts(self.given_probe, self.whole.data.setting))
        else:
            assert self.given_probe is not None
            groups = filter(None, [[Start(self.given_probe)]])
        for group in groups:
            best = self._multi_start(group, thin.without_geometry())
            if len(variants := [own for start in best for own in self.instrument.variants(start)]) > len(best):
                best = self._multi_start(variants, thin)
            if not plan.stacks:
                yield best
                continue
            may_be_twin = plan.free_probe and self.instrument.may_be_twin(best[0].orientation)
            yield self._with_slices([*best, best[0].twin()] if may_be_twin else best)
            if len(group) > 1 and not group[0].orientation:
                yield self._with_slices(group)

    def with_fitted_probe(self, start: Start, data: FitData, objective: ModelObjective) -> Start:
        """The start with the probe that a fit from it has come to."""
        probe = in_gauge(data, self.instrument, objective, self.given_probe).model.probe
        return start._replace(probe=from_first_process(probe[: len(start.probe)]))

    def _with_slices(self, starts: Sequence[Start]) -> list[Start]:
        """The best of these starts at each thickness. A few slices rank them as many would."""
        stacks = self.plan.stacks
        count = stacks[0].count
        rough = [stack.divided_into(min(count, _SLICES_TO_RANK)) for stack in stacks]
        entered = [start._replace(effects=(*start.effects, stack)) for start in starts for stack in rough]
        return [
            start._replace(effects=(*start.effects[:-1], start.effects[-1].divided_into(count)))  # type: ignore[attr-defined]
            for start in self._multi_start(entered, self.plan)
        ]

    def _multi_start(self, starts: Sequence[Start], plan: Plan) -> list[Start]:
        """The best, and perhaps a close second, each with the probe that it has come to."""
        subset = self.subset
        if len(starts) == 1 or not subset.data.held_out.any():
            return list(starts[:1])
        trainers = {code: subset.on(subset.data.turned(code)) for code in {start.orientation for start in starts}}
        # Only the leaders' fits are kept, so each begins when its turn comes.
        field: Iterator[tuple[Start, Run]] = (
            (start, new_run(from_start(trainers[start.orientation].data, plan, start))) for start in starts
        )
        for number, (rounds, most) in enumerate(_ELIMINATIONS):
            leaders: list[_Entry] = []
            for start, earlier in field:
                run = trainers[start.orientation].take_rounds(earlier, Stage.MULTI_START, rounds)
                entry = _Entry(float(subset.held_out_misfits(run).sum()), start, run)
                leaders = _leaders([*leaders, entry], most, drops_duplicates=number > 0)
            if len(leaders) == 1:
                break
            field = iter([(entry.start, entry.run) for entry in leaders])
        return [
            self.with_fitted_probe(start, trainers[start.orientation].data, run.objective)
            for _, start, run in leaders[:2]
        ]

    def _attempt(self, start: Start) -> Attempt:
        self.announce("in another orientation" if start.orientation else "from another start")
        trainer = self.whole.on(self.whole.data.turned(start.orientation))
        first = from_start(trainer.data, self.plan, start)
        schedule = self.instrument.frame_schedule()
        run = trainer.by_schedule(first, schedule) if schedule else fitted_roughly(trainer, new_run(first))
        return Attempt(trainer, run, trainer.data.validate(run.objective), start)

    def _without_vortices(self, attempt: Attempt) -> Attempt:
        """A strong object whose phase has wrapped, and so has vortices, is fitted again by frequency continuation.

        A vortex spoils only the frames near it, too few to decide a contest. So the fit with more must win outright.
        """
        trainer = attempt.trainer
        start = attempt.start
        data = trainer.data
        if start is None or not (data.seen.contrast > STRONG_CONTRAST and self.instrument.may_wrap()):
            return attempt
        vortices = _vortices(data.image(attempt.run.objective))
        if not vortices:
            return attempt
        self.announce("with short lags first")
        objective = trainer.with_continuation(from_start(data, self.plan, start))
        run = fitted_roughly(trainer, new_run(objective, rounds=1))
        again = Attempt(trainer, run, data.validate(run.objective), start, ("short lags first",))
        has_fewer = _vortices(data.image(run.objective)) < vortices
        best = better(again, attempt) if has_fewer else better(attempt, again)
        if best is attempt:
            trainer.go_back_to(attempt.run, Stage.MINIBATCHES)
        return best


def better(holder: Attempt, rival: Attempt) -> Attempt:
    """Choose the better of two fits, favouring the first, and clearly so if only it has the file's orientation."""

    def is_as_stated(attempt: Attempt) -> bool:
        return attempt.start is None or attempt.start.orientation == 0

    share = CLEAR if is_as_stated(holder) and not is_as_stated(rival) else 0
    return rival if holder.trainer.wins(rival.run, holder.run, share) else holder


def _leaves_room_for_a_rival(attempt: Attempt) -> bool:
    """A fit of many slices is so costly that another is made only if there is much to gain."""
    is_costly = len(attempt.run.objective.model.object) >= _MANY_SLICES
    return not (is_costly and attempt.prediction.convinces and attempt.prediction.unexplained < _LITTLE_TO_GAIN)


def _leaders(entries: list[_Entry], most: int, drops_duplicates: bool) -> list[_Entry]:
    """Of those within reach of the best: the first few, and the first of each orientation."""
    best, *others = sorted(entries, key=lambda entry: entry.misfit)
    kept = [best]
    for entry in others:
        alike = [other.misfit for other in kept if other.start.orientation == entry.start.orientation]
        is_first_of_its_orientation = not alike
        is_duplicate = drops_duplicates and bool(alike) and entry.misfit < _SAME_MINIMUM * alike[-1]
        has_room = len(kept) < most and not is_duplicate
        if entry.misfit < _OUT_OF_REACH * best.misfit and (is_first_of_its_orientation or has_room):
            kept.append(entry)
    return kept


def _vortices(image: Image) -> int:
    """The points of the lit region round which the phase of a slightly blurred slice turns.

    The product of a crystal's slices is so steep that it has many.
    """
    x = np.asarray(image.model.object)
    if x.ndim != 3:
        return 1  # A line may have slipped by a turn anywhere.

    def corners(values: np.ndarray) -> list[np.ndarray]:
        return [values, np.roll(values, 1, 1), np.roll(values, 1, (1, 2)), np.roll(values, 1, 2)]

    ring = corners(np.sum(corners(x), axis=0))
    turns = sum(np.angle(ring[n - 1] * ring[n].conj()) for n in range(4))
    return int(np.sum((abs(turns) > np.pi) & (image.dose > _VORTEX_DOSE * image.dose.max())))
