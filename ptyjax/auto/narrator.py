"""Telling a listener of each pass, with a result so far that a checkpoint can keep."""

import itertools
from typing import NamedTuple

import numpy as np

from ..instruments.instrument import Start
from ..instruments.plan import Plan
from ..numerics.arrays import Scalar
from ..optimize.leaves.objective import ModelObjective
from ..optimize.objective import residual_of
from ..progress import Glance, Listener, Progress, Stage
from ..result.result import NO_START, Result, Resumption
from ..solvers.assessment import examine
from ..solvers.fit_data import FitData
from ..solvers.problem import Problem
from ..status import Status
from .objectives import compact, from_start
from .results import has_moved, result_of


class _Latest(NamedTuple):
    data: FitData
    objective: ModelObjective
    stages_left: int


class Narrator:
    """Its two methods `of_answer` and `of_trial` serve as a trainer's `report`."""

    def __init__(self, problem: Problem, data: FitData, plan: Plan, listener: Listener | None) -> None:
        self.history: list[float] = []
        self._problem = problem
        self._data = data
        self._plan = plan
        self._listener = listener
        self._passes = itertools.count(1)
        self._latest: _Latest | None = None
        self._remark = ""

    def begin_again(self, reason: str) -> None:
        """The next passes are of a new fit, whose residual begins high."""
        self._remark = f"begun again {reason}" if self.history else ""

    def of_answer(self, data: FitData, stage: Stage, objective: ModelObjective, sums: np.ndarray, left: int) -> None:
        """For a pass of the fit that will be returned, unless a better start is found."""
        self.history.append(residual_of(sums))
        self._latest = _Latest(data, objective, left)
        self.of_trial(data, stage, objective, sums, left)

    def of_trial(self, data: FitData, stage: Stage, objective: ModelObjective, sums: np.ndarray, left: int) -> None:
        """For a pass that may be thrown away. The listener hears the answer's last residual."""
        if self._listener:
            residual = self.history[-1] if self.history else residual_of(sums)
            remark = self._remark if self.history else "of one of several starts"
            self._listener(Progress(stage, next(self._passes), residual, self.snapshot, self.glance, remark))

    def history_to(self, residual: Scalar) -> np.ndarray:
        """The history up to the answer's residual, since the last pass may have been that of a trial which lost."""
        return np.array([*self.history[:-1], residual])

    def glance(self) -> Glance | None:
        """The answer so far, once there is one."""
        if self._latest is None:
            return None
        image = self._latest.data.image(self._latest.objective)
        return Glance(image.projection, np.asarray(image.lit), np.asarray(image.positions))

    def snapshot(self) -> Result:
        """The result so far. It is examined on a sample of the frames, so it needs no other process."""
        problem = self._problem
        plan = self._plan
        data, objective, left = self._latest or (
            self._data,
            from_start(self._data, plan, Start(problem.probe)),
            NO_START,
        )
        objective, image = data.settled(objective)
        evidence = examine(data, objective, image, problem.instrument, on_sample=True)
        history = {"history": np.array(self.history)} if self.history else {}
        resumption = Resumption(has_moved(data, image), left, is_rough=True)
        fields = {"status": int(Status.UNFINISHED), "_resumption": resumption, **history}
        return result_of(problem, data, plan, compact(objective), image, evidence, (), **fields)
