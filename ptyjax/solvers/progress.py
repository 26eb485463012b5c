"""Telling a listener of each pass, with a result so far that a checkpoint can keep."""

import dataclasses
import itertools
from typing import Any

import numpy as np

from ..descent.fit import Fit
from ..diagnostics.status import Status
from ..instruments.instrument import Start
from .fits import flat_fit
from .job import Job
from .passes import residual_of
from .problem import Listener
from .reporting import as_result, examined
from .result import Progress, Result

NO_PROBE = 5
"""As the short-lag stages that a checkpoint has left: no start had been chosen, so a fit begins anew."""


class Narrator:
    def __init__(self, job: Job, listener: Listener | None) -> None:
        self.history: list[float] = []
        self._listener, self._passes, self._job = listener, itertools.count(1), job
        self._latest: tuple[Job, Fit, int] | None = None

    def main(self, job: Job, stage: str, fit: Fit, sums: np.ndarray, lag_stages_left: int = 0) -> None:
        """For a pass of the answer."""
        self.history.append(residual_of(sums))
        # The job's own `tell` leads back here, and such a cycle would keep the frames after the fit.
        self._latest = dataclasses.replace(job, tell=self._job.tell), fit, lag_stages_left
        self.aside(job, stage, fit, sums)

    def aside(self, job: Job, stage: str, fit: Fit, sums: np.ndarray, lag_stages_left: int = 0) -> None:
        """For one that may be thrown away."""
        if self._listener:
            residual = self.history[-1] if self.history else residual_of(sums)
            self._listener(Progress(stage, next(self._passes), residual, self.snapshot, self.glance))

    def glance(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        if self._latest is None:
            return None
        job, fit, _ = self._latest
        fit, positions, _, lit = job.image(fit)
        return np.asarray(fit.estimate.object).prod(axis=0), lit, positions

    def snapshot(self) -> Result:
        """It is judged on a sample, so it needs no other process."""
        job, fit, left = self._latest or (self._job, flat_fit(self._job, Start(self._job.problem.probe)), NO_PROBE)
        image, found = examined(job, fit, None, on_sample=True)
        more: dict[str, Any] = {"history": np.array(self.history)} if self.history else {}
        more |= {
            "status": int(Status.UNFINISHED),
            "_stages_left": left,
            "_is_rough": True,
            "_moved": has_moved(job, image),
        }
        return as_result(job, image, found, **more)


def has_moved(job: Job, image: Any) -> bool:
    """Whether the positions are other than the scan's, but for a common shift by whole pixels."""
    moves = image.positions - job.problem.scan.positions
    return bool(np.abs(moves - np.round(moves[0])).max() > 1e-3)
