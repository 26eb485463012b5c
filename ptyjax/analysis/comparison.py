"""Running several solvers on one scan, so that their results can be compared."""

import dataclasses
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Int

from ..instruments.gauge import ramp_in
from ..model.stack import Stack, as_stack
from ..solvers.auto import reconstruct, residual_by_frame
from ..solvers.problem import Solver, pose
from ..solvers.result import Progress, Result
from ..solvers.wirtinger import WirtingerFlow

# One frame in so many is kept from every solver. Direct solvers fill the gaps from their neighbours, so they are few.
_UNSEEN_ONE_IN, _FEWEST_UNSEEN = 50, 2
# Wirtinger Flow is stopped this many times, to see how far it has come.
_LEGS = 5


class Entry(NamedTuple):
    result: Result
    unseen: float | None
    """The residual on the frames that no solver saw."""
    curve: list[tuple[float, float]]
    """Seconds since the start, and the residual then; in the paper's setting, the misfit."""


@dataclasses.dataclass(frozen=True)
class Contest:
    """The arguments of `reconstruct`."""

    frames: Any
    probe: Any
    scan: Any

    @property
    def unseen(self) -> Int[np.ndarray, " some"]:
        """None are kept back where the paper's inverse applies, since it needs every frame."""
        count = len(self.frames) // _UNSEEN_ONE_IN
        if count < _FEWEST_UNSEEN or self.scan.periodic or pose(self.frames, self.probe, self.scan).has_lifted_start:
            return np.zeros(0, int)
        apart = np.abs(self.scan.positions - self.scan.positions.mean(axis=0)).max(axis=1)
        return np.sort(np.random.default_rng(0).choice(np.argsort(apart)[: len(apart) // 2], count, replace=False))

    def run(self, solver: Solver) -> Entry:
        unseen, whole, began, curve = self.unseen, as_stack(self.frames), time.perf_counter(), []

        def read(some: np.ndarray) -> np.ndarray:
            return (whole.read(some).T * np.where(np.isin(some, unseen), np.nan, 1).astype(whole.dtype)).T

        def note(now: Progress) -> None:
            if now.stage != "racing starts":
                curve.append((time.perf_counter() - began, now.residual))

        frames = Stack(read, whole.shape, whole.dtype) if len(unseen) else self.frames
        legs = _LEGS if isinstance(solver, WirtingerFlow) and len(unseen) else 1
        solver, result = WirtingerFlow(solver.optimizer, steps=solver.steps // legs) if legs > 1 else solver, None  # type: ignore[attr-defined]
        for _ in range(legs):
            result = reconstruct(frames, self.probe, solver, scan=self.scan, start=result, progress=note)
            reached = float(result.misfit if self.scan.periodic or result.residual is None else result.residual)
            curve.append((time.perf_counter() - began, reached))
        assert result is not None
        if not len(unseen):
            return Entry(result, None, curve)
        squares = residual_by_frame(self.frames, self.probe, self.scan, result)[unseen] ** 2
        return Entry(result, float(np.average(squares, weights=_light(whole[unseen])) ** 0.5), curve)


def _light(frames: np.ndarray) -> np.ndarray:
    return np.nansum(frames.clip(0).reshape(len(frames), -1), axis=1) + 1e-30


def aligned(
    result: Result, like: Complex[np.ndarray, "*shape"], positions: np.ndarray, lit: Bool[np.ndarray, "*shape"] | None
) -> Complex[np.ndarray, "*shape"]:
    """The object, with the origin, the factor and the phase ramp of another, whose frames are at these positions."""
    x, offset = jax.device_get(result.object), np.mean(np.asarray(result.positions) - positions, axis=0).round()
    sides = zip(offset.astype(int), like.shape, x.shape, strict=True)
    x = x[np.ix_(*(np.clip(first + np.arange(n), 0, own - 1) for first, n, own in sides))]
    weight = np.ones(x.shape) if lit is None else 1.0 * lit
    x = x if lit is None else x / ramp_in(weight * x * like.conj())
    size = np.linalg.norm(weight * like) / (np.linalg.norm(weight * x) + 1e-30)
    return x * size * np.exp(1j * np.angle(np.vdot(weight * x, like)))
