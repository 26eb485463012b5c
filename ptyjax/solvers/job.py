"""A scan, or a part of one, as a fit has it: in the fit's units, dealt into minibatches, with some frames held out."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..descent.coverage import lighting, lit_region
from ..descent.fit import Estimate, Fit
from ..descent.misfit import is_all_kernel, predicted
from ..descent.preconditioner import Rates, precondition
from ..descent.variables import Scales
from ..diagnostics.noise import Noise, read_noise
from ..diagnostics.prediction import Prediction, prediction
from ..diagnostics.survey import Survey, survey
from ..feeding.dealing import deal
from ..feeding.frames import Frames, TracedFrames
from ..instruments.instrument import Image, Instrument, orientation_of, turned_positions
from ..model.effect import Setting
from ..model.forward import from_stored, masked
from ..model.scan import Scan, with_positions
from ..model.stack import Stack, as_stack, sample_of
from ..numerics.compiling import compiled, in_precision, namespace, rounded_up
from .plan import Plan
from .problem import Problem

# One frame in so many is held out, within these limits, unless there are fewer than so many in all.
_HELD_ONE_IN, _FEWEST_HELD, _MOST_HELD, _FEWEST_TO_HOLD = 10, 3, 256, 12
# Up to this many frames, those at the scan's rim are not held out: the others could not predict them.
_RIM_MATTERS = 1500
# A part has this many pixels, within these limits on its frames. A scan up to so many times as large is used whole.
_PART_PIXELS, _PART_FRAMES, _NEARLY_WHOLE = 2**20, (128, 256), 2
# Up to this many times its size, a part has the whole's shapes, and so needs no programs of its own.
_SHARES_SHAPES = 10
# Frames that light this many pixels on average are never empty by chance.
_NEVER_EMPTY = 15
# Frames are predicted for the host this many pixels at a time, which are also enough to show the noise.
_PREDICTED_PIXELS, _FEWEST_COMPARED = 2**18, 12


@dataclasses.dataclass(frozen=True)
class Job:
    problem: Problem
    """Its sample of the frames. Outside `jax.jit` the arrays are NumPy's."""
    setting: Setting
    seen: Survey
    frames: Any
    chosen: Int[np.ndarray, " frames"]
    """The scan's numbers of this job's frames."""
    held_out: Bool[np.ndarray, " frames"]
    plan: Plan = Plan()
    tell: Callable[..., None] = lambda *_: None
    """After each pass it gets the job, the stage's name, the fit, and the sums of its frames that are not held out."""

    @property
    def instrument(self) -> Instrument:
        return self.problem.instrument

    @property
    def is_traced(self) -> bool:
        return isinstance(self.frames, TracedFrames)

    @property
    def is_small(self) -> bool:
        """Whether a few slow loops over all frames take less time than it would to compile fast ones."""
        return self.frames.dealt.room * self.seen.mean.size <= _PREDICTED_PIXELS

    @property
    def numbers(self) -> Int[np.ndarray, " room"]:
        """The scan's frame for each row of a fit. Spare rows repeat the last."""
        return np.pad(self.chosen, (0, self.frames.dealt.room - len(self.chosen)), "edge")

    def call(self, program: Callable[..., Any], *arguments: Any, **how: bool) -> Any:
        """`how` is for `compiled`."""
        return (program if self.is_traced else compiled(program, **how))(*arguments)

    def preconditioned(self, fit: Fit, rates: Rates) -> tuple[Fit, Any, Rates, Scales, Estimate]:
        """The fit once it has settled, its dose and the rates; and what `precondition` makes of those."""
        given = (*self.call(lighting, fit, hastily=True)[:2], self.cast(jax.tree.map(lambda rate: 1.0 * rate, rates)))
        return *given, *self.call(precondition, *given, self.frames.sample, hastily=is_all_kernel(fit))

    def cast(self, tree: Any) -> Any:
        """In the fit's precision, and as arrays that its programs can index."""
        tree = in_precision(tree, self.seen.mean.dtype)
        return jax.tree.map(jnp.asarray, tree) if self.is_traced else tree

    def image(self, fit: Fit) -> Image:
        fit, _, positions, dose = jax.device_get(self.call(lighting, fit, hastily=True))
        return Image(fit, positions[: len(self.chosen)], dose, lit_region(dose))

    def in_gauge(self, fit: Fit, recentres: bool = True) -> Fit:
        """Settled, on the host, and if the probe is refined, in the instrument's gauge.

        A probe that is moved within its window gives slightly other frames, so more passes must follow that.
        """
        image = self.image(fit)
        is_usable = self.plan.free_probe and np.isfinite(image.fit.estimate.object).all() and image.lit.any()
        like = self.problem.given_probe if recentres else image.fit.estimate.probe
        return self.instrument.gauge(image, like) if is_usable else image.fit

    def predicted(self, fit: Fit, rows: Int[np.ndarray, " some"]) -> Float[Array, "some *detector"]:
        if self.is_traced:
            return predicted(fit, rows)  # type: ignore[arg-type]
        each = max(_PREDICTED_PIXELS // self.seen.mean.size, 2)
        chunks = np.resize(rows.astype(np.int32), (-(-len(rows) // each), each))
        return np.concatenate(
            jax.device_get([self.call(predicted, fit, some, hastily=self.is_small) for some in chunks])
        )[: len(rows)]  # type: ignore[return-value]

    def noise(self, fit: Fit) -> Noise:
        """Of the frames that the fit has seen."""
        return read_noise(*self._compared(fit, np.flatnonzero(~self.held_out), _PREDICTED_PIXELS), self.seen.photon)

    def predicts(
        self, fit: Fit, rows: Int[np.ndarray, " some"] | None = None, noise: Noise | None = None
    ) -> Prediction:
        """How well, for these frames or else the held-out ones.

        Unless it is given, the noise is read from the same frames, since a fit takes up some of that in its own.
        """
        rows = np.flatnonzero(self.held_out | ~self.held_out.any()) if rows is None else rows
        compared = self._compared(fit, rows, 2 * _PREDICTED_PIXELS)
        return prediction(*compared, noise or read_noise(*compared, self.seen.photon), self.instrument.noise_leeway)

    def _compared(self, fit: Fit, among: Int[np.ndarray, " some"], pixels: int) -> tuple[Any, Any]:
        """The model and the counts of enough of these frames to judge by, with NaN for what says nothing of it."""
        count = min(max(pixels // self.seen.mean.size, _FEWEST_COMPARED), len(among))
        counts = self.frames.stack[rows := np.sort(np.random.default_rng(0).choice(among, count, replace=False))]
        used = jax.device_get(fit.geometry.light)[rows].reshape(-1, *[1] * (counts.ndim - 1)) > 0
        return self.predicted(fit, rows), namespace(counts).where(
            used & (counts < self.seen.saturation), counts, np.nan
        )

    def at(self, positions: Float[np.ndarray, "frames axes"]) -> "Job":
        """With other positions for the scan's frames."""
        return dataclasses.replace(self, setting=_setting(with_positions(self.setting.scan, positions), self))

    def turned(self, orientation: int) -> "Job":
        """With the scan's own positions in another orientation."""
        scan = self.problem.scan
        if not orientation:
            return dataclasses.replace(self, setting=_setting(scan, self))
        return self.at(turned_positions(scan.positions, orientation, self._pixel))

    @property
    def orientation(self) -> int:
        """That of its positions, against the scan's own."""
        return orientation_of(self.setting.scan.positions, self.problem.scan.positions, self._pixel)

    @property
    def _pixel(self) -> Any:
        pixel = self.problem.scan.pixel_size
        return 1 / np.array(self.problem.detector) if pixel is None else pixel

    @property
    def part(self) -> "Job":
        """The frames about the place that differs most from the rest, on which choices are made at a bounded cost."""
        count, positions = int(np.clip(_PART_PIXELS // self.seen.mean.size, *_PART_FRAMES)), self.problem.scan.positions
        if (
            len(self.chosen) <= _NEARLY_WHOLE * count
            or self.plan.needs_whole
            or self.instrument.rings()
            or self.problem.scan.periodic
        ):
            return self
        chosen = _neighbourhood(
            positions, sample_of(self.frames.stack.shape), self.seen.contrasts, count, self.problem.window_shape
        )
        held_out, shares = _held_out(positions[chosen], self.plan.seed), len(self.chosen) <= _SHARES_SHAPES * count
        room, shape = (
            (self.frames.dealt.room, self.problem.shape)
            if shares
            else (count, np.ptp(positions[chosen], axis=0) + self.problem.window_shape)
        )
        dealt = deal(held_out, room, self.seen.mean.size, math.prod(map(rounded_up, shape)), self.plan.seed)
        frames = Frames(as_stack(self.frames.stack[chosen]), dealt, local=True)
        return dataclasses.replace(self, frames=frames, chosen=chosen, held_out=held_out)


def job_for(problem: Problem, plan_of: Callable[[Problem, Setting], Plan], eager: bool) -> Job:
    """It reads no frame but the problem's sample. One that is not `eager` is traced."""
    whole = problem.stack or problem.frames
    problem, count = problem.sample, len(whole)
    if eager:
        problem, whole = jax.device_get(problem), as_stack(whole)
        problem = dataclasses.replace(problem, frames=whole[sample_of(whole.shape)])  # type: ignore[arg-type]
    scan, unit = problem.scan, problem.units()[0]
    # A frame without a photon is a lost exposure, unless the others are nearly as dark, or the object may be opaque.
    drops_empty = ((problem.frames > 0).sum() > _NEVER_EMPTY * len(problem.frames)) & (not scan.periodic)

    def converted(frames: Any) -> Any:
        xp, frames = namespace(frames, unit), from_stored(masked(frames, scan), scan)
        lost = drops_empty & ~xp.any(frames > 0, tuple(range(1, frames.ndim)), keepdims=True)
        return frames * xp.where(lost, np.nan, 1 / unit).astype(frames.dtype)

    seen = survey(converted(problem.frames))
    if scan.saturation is not None:
        seen = seen._replace(saturation=(scan.saturation / unit * (1 - 1e-6)).astype(unit.dtype))
    job = Job(problem, Setting(scan, unit, seen.mean, ()), seen, None, np.arange(count), np.zeros(count, bool))
    plan, pixels = plan_of(problem, job.setting), math.prod(map(rounded_up, problem.shape))
    held_out = _held_out(scan.positions, plan.seed) if eager else job.held_out
    for first in problem.instrument.rings()[:1]:  # All others build on these.
        held_out = held_out & ~first
    dealt = deal(held_out, rounded_up(count) if eager else count, seen.mean.size, pixels, plan.seed)
    stack = Stack(lambda some: converted(whole.read(some)), whole.shape, whole.dtype) if eager else None  # type: ignore[union-attr]
    frames = Frames(stack, dealt) if stack else TracedFrames(converted(whole), dealt)
    return dataclasses.replace(job, frames=frames, held_out=held_out, plan=plan).turned(0)


def margin_of(job: Job, shape: Any) -> int:
    """Positions may leave the scanned area by 8 pixels, or by 4% of its side. Traced shapes cannot be cut back."""
    return 0 if job.is_traced or job.problem.scan.periodic else max(8, round(0.04 * max(shape)))


def _setting(scan: Scan, job: Job) -> Setting:
    shape = scan.object_shape(job.problem.window_shape)
    scanned = tuple(slice(margin_of(job, shape), margin_of(job, shape) + side) for side in shape)
    return job.setting._replace(scan=jax.device_get(scan), scanned=scanned)


def _held_out(positions: Float[np.ndarray, "frames axes"], seed: int) -> Bool[np.ndarray, " frames"]:
    count, held_out = len(positions), np.zeros(len(positions), bool)
    candidates = np.arange(count)
    if count < _FEWEST_TO_HOLD:
        return held_out
    if count <= _RIM_MATTERS:
        squared = sum(np.subtract.outer(along, along) ** 2 for along in positions.T)
        reach = 2 * np.median(np.partition(squared, 4)[:, 4]) + 1e-9
        candidates = np.sort(np.argsort(-np.exp(-squared / reach).sum(axis=1), kind="stable")[: 2 * count // 3])
    runs = np.array_split(candidates, int(np.clip(count // _HELD_ONE_IN, _FEWEST_HELD, _MOST_HELD)))
    held_out[list(map(np.random.default_rng(seed).choice, runs))] = True
    return held_out


def _neighbourhood(
    positions: Float[np.ndarray, "frames axes"], sampled: Any, contrasts: Any, count: int, window: tuple[int, ...]
) -> Int[np.ndarray, " count"]:
    """A dense scan is thinned, so that the part spans at least half a window."""

    def distances(centre: np.ndarray) -> np.ndarray:
        return np.abs(positions - centre).max(axis=1)

    reach = max(np.sort(distances(np.median(positions, axis=0)))[count - 1], min(window) / 4)
    low, high = positions.min(axis=0) + reach, positions.max(axis=0) - reach
    centres = np.clip(positions[sampled[:: 1 + len(sampled) // 64]], np.minimum(low, high), np.maximum(low, high))
    near = np.abs(centres[:, None] - positions[sampled]).max(axis=2) <= reach
    apart = distances(centres[np.argmax(near @ contrasts / (near.sum(axis=1) + 1))])
    inside = np.argsort(apart, kind="stable")[: max(np.sum(apart <= min(window) / 4), count)]
    return np.sort(np.random.default_rng(0).choice(inside, count, replace=False))
