"""Where the LEDs are, and the microscope that they light."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ...numerics.arrays import namespace
from ..orientation import turned_positions


class Pose(NamedTuple):
    """How the array differs from its drawing, and the aperture from its label."""

    offset: Float[Any, " 2"] = np.zeros(2, np.float32)
    """Over the height."""
    turn: Any = 0.0
    lift: Any = 1.0
    """The factor on the height."""
    aperture: Any = 1.0
    """The factor on the numerical aperture."""


class Microscope(eqx.Module):
    """Lengths are in metres. An LED at p lights the specimen with exp(−2πi p·x / (λ √(p² + height²)))."""

    leds: Float[Any, "images lit 2"]
    brightness: Float[Any, "images lit"]
    """With each image's exposure. It is 0 for an entry that is not used."""
    height: Float[Any, ""]
    wavelength: Float[Any, ""]
    na: Float[Any, ""]
    pixel_size: Float[Any, ""]
    """The camera's, on the specimen."""

    def sines(self, pose: Pose = Pose(), orientation: int = 0, at: Any = 0.0) -> Float[Any, "images lit 2"]:  # noqa: B008
        """As seen from a point of the field. The pose's values may have axes in front."""
        flat = (
            turned_positions(self.leds.reshape(-1, 2), orientation, np.ones(2)).reshape(self.leds.shape) / self.height
        )
        xp = namespace(flat, pose)
        turn, lift = (xp.asarray(value)[..., None, None] for value in (pose.turn, pose.lift))
        cos = xp.cos(turn)
        sin = xp.sin(turn)
        (rows, columns) = xp.moveaxis(flat, -1, 0)
        on_board = xp.stack([rows * cos - columns * sin, rows * sin + columns * cos], axis=-1)
        on_board = on_board + xp.asarray(pose.offset)[..., None, None, :] - at / self.height
        return on_board / xp.sqrt((on_board**2).sum(axis=-1, keepdims=True) + lift[..., None] ** 2)

    def to_pixels(self, shape: tuple[int, ...]) -> Float[Any, " 2"]:
        """The factor from sines to pixels of the spectrum of a field of this shape."""
        return self.pixel_size / self.wavelength * np.array(shape)

    def upsampling(self) -> int:
        """How many times finer than the camera's a pixel must be, to hold all that the LEDs and the aperture reach."""
        reach = np.abs(self.sines()[self.brightness > 0]).max() + self.na
        return max(math.ceil(2 * reach * self.pixel_size / self.wavelength), 2)


def pose_from(microscope: Microscope, sines: Float[np.ndarray, "images lit 2"], orientation: int) -> Pose:
    """The one that best gives these sines."""
    used = microscope.brightness > 0
    complex_of = np.array([1, 1j])
    drawn = turned_positions(microscope.leds[used], orientation, np.ones(2)) @ complex_of / microscope.height
    found = sines[used] @ complex_of / np.sqrt(np.maximum(1 - np.sum(sines[used] ** 2, axis=1), 1e-6))
    factor, offset = np.linalg.lstsq(np.c_[drawn, np.ones(len(drawn))], found)[0]
    return Pose(np.array([offset.real, offset.imag]) / abs(factor), np.angle(factor), 1 / abs(factor))
