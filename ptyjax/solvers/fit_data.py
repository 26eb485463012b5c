"""A scan's frames as a fit has them: in its unit, in minibatches, and with some held out."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from ..data.frames import Frames, OneScan, TracedFrames
from ..data.minibatches import sample_minibatches
from ..data.stack import Stack, as_stack, sample_of
from ..diagnostics.noise import Noise
from ..diagnostics.prediction import Prediction
from ..diagnostics.survey import Survey, survey
from ..diagnostics.validation import Validator
from ..instruments.instrument import Image, Traits
from ..instruments.orientation import orientation_of, turned_positions
from ..model.coverage import lit_region
from ..model.effect import Setting
from ..model.model import masked, zero_first
from ..model.scan import Scan, with_positions
from ..numerics.arrays import Tree, Values, in_precision, namespace
from ..numerics.compiling import rounded_up
from ..optimize.leaves.objective import ModelObjective, settle
from .problem import Problem

# Frames that light this many pixels on average are never empty by chance.
_NEVER_EMPTY = 15
# Positions may leave the scanned area by this many pixels, or by this share of its side.
_MARGIN = 8
_MARGIN_SHARE = 0.04


class FirstLook(NamedTuple):
    """What a sample of a problem's frames shows."""

    problem: Problem
    """With that sample alone. Unless it is traced, its arrays are NumPy's."""
    seen: Survey
    setting: Setting
    frames: Stack | Values
    """All frames, in the fit's unit, with zero frequency first and NaN where nothing was measured."""


def first_look(problem: Problem, is_traced: bool) -> FirstLook:
    """On the host it reads no frame but the sample."""
    whole = problem.stack or problem.frames
    problem = problem.sample
    if not is_traced:
        whole = as_stack(whole)
        problem = dataclasses.replace(jax.device_get(problem), frames=whole[sample_of(whole.shape)])
    scan = problem.scan
    unit = problem.units()[0]
    # A frame without a photon is a lost exposure, unless the others are nearly as dark, or the object may be opaque.
    drops_empty = ((problem.frames > 0).sum() > _NEVER_EMPTY * len(problem.frames)) & (not scan.periodic)

    def converted(stored: Values) -> Values:
        xp = namespace(stored, unit)
        frames = zero_first(masked(stored, scan), scan)
        is_lost = drops_empty & ~xp.any(frames > 0, tuple(range(1, frames.ndim)), keepdims=True)
        return frames * xp.where(is_lost, np.nan, 1 / unit).astype(frames.dtype)

    seen = survey(converted(problem.frames))
    if scan.saturation is not None:
        seen = seen._replace(saturation=(scan.saturation / unit * (1 - 1e-6)).astype(unit.dtype))
    frames = _converted(whole, converted) if isinstance(whole, Stack) else converted(whole)
    return FirstLook(problem, seen, Setting(scan, unit, seen.mean, ()), frames)


def _converted(stack: Stack, convert: Callable[[Values], Values]) -> Stack:
    return Stack(lambda some: np.asarray(convert(stack.read(some))), stack.shape, stack.dtype)


@dataclasses.dataclass(frozen=True)
class FitData:
    """A scan, or a subset of its frames."""

    frames: OneScan
    numbers: Int[np.ndarray, " frames"]
    """The scan's number of each frame."""
    held_out: Bool[np.ndarray, " frames"]
    seen: Survey
    setting: Setting
    """Its scan has the positions of all frames, in the orientation that is being fitted."""
    stated: Scan
    """The scan as it was given."""
    window: tuple[int, ...]
    traits: Traits

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def is_traced(self) -> bool:
        return self.frames.is_traced

    @property
    def rows(self) -> Int[np.ndarray, " capacity"]:
        """The scan's frame for each row of a model. Spare rows repeat the last."""
        return np.pad(self.numbers, (0, self.frames.minibatches.capacity - len(self)), "edge")

    @property
    def is_present(self) -> Bool[np.ndarray, " capacity"]:
        """Which rows are not spare."""
        return np.arange(self.frames.minibatches.capacity) < len(self)

    @property
    def is_training(self) -> Bool[np.ndarray, " capacity"]:
        """Which rows are not held out."""
        return ~np.pad(self.held_out, (0, self.frames.minibatches.capacity - len(self)))

    @property
    def margin(self) -> int:
        """The pixels on each side of a fit's object that positions may move into. Traced shapes cannot be cut back."""
        if self.is_traced or self.stated.periodic:
            return 0
        return max(_MARGIN, round(_MARGIN_SHARE * max(self.setting.scan.object_shape(self.window))))

    @property
    def orientation(self) -> int:
        """That of its positions, against the stated ones."""
        return orientation_of(self.setting.scan.positions, self.stated.positions, self._pixel)

    def turned(self, orientation: int) -> "FitData":
        """With the stated positions in this orientation."""
        if not orientation:
            return self._on(self.stated)
        return self.at(turned_positions(self.stated.positions, orientation, self._pixel))

    def at(self, positions: Float[np.ndarray, "frames axes"]) -> "FitData":
        """With other positions for the scan's frames."""
        return self._on(with_positions(self.setting.scan, positions))

    def cast(self, tree: Tree) -> Tree:
        """In the fit's precision, and as arrays that its programs can index."""
        tree = in_precision(tree, self.seen.mean.dtype)
        return jax.tree.map(jnp.asarray, tree) if self.is_traced else tree

    def settled(self, objective: ModelObjective) -> tuple[ModelObjective, Image]:
        """An objective in its standard form, on the host, and its image."""
        objective, _, dose, positions = jax.device_get(self.frames.call(settle, objective, optimised=False))
        return objective, Image(objective.model, positions[: len(self)], dose, lit_region(dose))

    def image(self, objective: ModelObjective) -> Image:
        """That image alone."""
        return self.settled(objective)[1]

    def validator(self, objective: ModelObjective) -> Validator:
        """To set its model against these frames."""
        return Validator(self.frames, objective.model, objective.active, self.seen, self.traits.noise_leeway)

    def noise(self, objective: ModelObjective) -> Noise:
        """That of the training frames."""
        return self.validator(objective).noise(np.flatnonzero(~self.held_out))

    def validate(self, objective: ModelObjective) -> Prediction:
        """How well it predicts the held-out frames, or all if the scan is too small to hold any out."""
        return self.validator(objective).prediction(np.flatnonzero(self.held_out) if self.held_out.any() else None)

    @property
    def _pixel(self) -> Values:
        pixel = self.stated.pixel_size
        return 1 / np.array(self.seen.mean.shape) if pixel is None else pixel

    def _on(self, scan: Scan) -> "FitData":
        moved = dataclasses.replace(self, setting=self.setting._replace(scan=jax.device_get(scan)))
        scanned = tuple(slice(moved.margin, moved.margin + side) for side in scan.object_shape(self.window))
        return dataclasses.replace(moved, setting=moved.setting._replace(scanned=scanned))


def fit_data(look: FirstLook, held_out: Bool[np.ndarray, " frames"] | None = None, seed: int = 0) -> FitData:
    """On the host, models have some spare rows, so that scans of about one size share their programs."""
    problem = look.problem
    count = len(look.frames)
    held_out = np.zeros(count, bool) if held_out is None else held_out
    capacity = rounded_up(count) if isinstance(look.frames, Stack) else count
    object_pixels = math.prod(map(rounded_up, problem.shape))
    minibatches = sample_minibatches(held_out, capacity, look.seen.mean.size, object_pixels, seed)
    traits = problem.instrument.traits
    frames: OneScan
    if isinstance(look.frames, Stack):
        frames = Frames(look.frames, minibatches, are_alike=traits.has_like_frames)
    else:
        frames = TracedFrames(jnp.asarray(look.frames), minibatches)
    data = FitData(
        frames, np.arange(count), held_out, look.seen, look.setting, problem.scan, problem.window_shape, traits
    )
    return data.turned(0)
