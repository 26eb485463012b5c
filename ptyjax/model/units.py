"""Changing the unit of a model's counts without the knowledge of its effects."""

from collections.abc import Sequence

from jaxtyping import Array, Float

from ..numerics.arrays import Scalar
from .effect import Effect, overrides
from .exposure import Exposure


class Gain(Effect):
    """A factor on all that the effects before it give."""

    factor: Scalar
    held = ("factor",)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        background = None if exposure.background is None else self.factor * exposure.background
        return exposure._replace(amplitude=self.factor**0.5 * exposure.amplitude, background=background)


class FrameGain(Effect):
    """A factor on the frames that the next `on_frames` sees."""

    factor: Scalar
    held = ("factor",)

    def on_frames(self, frames: Float[Array, "frames *detector"]) -> Float[Array, "frames *detector"]:
        return frames * self.factor


def in_unit(effects: Sequence[Effect], unit: Scalar) -> tuple[Effect, ...]:
    """The same effects, to which this many of the model's counts look like 1."""
    if not effects:
        return ()
    if any(overrides(effect, "on_frames") for effect in effects):
        effects = (FrameGain(1 / unit), *effects, FrameGain(unit))
    return Gain(1 / unit), *effects, Gain(unit)
