"""A specimen that scatters to wider angles than the detector takes in."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.effect import Effect, Entries, Setting, Waves


class Overspill(Effect):
    """The window has more pixels than a frame, and finer ones. The detector sees the middle of its far field.

    Without it, what one slice scatters beyond the edge of a frame comes in again at the opposite edge.
    """

    detector: tuple[int, ...] = eqx.field(static=True, default=())

    def on_frames(self, frames: Float[Array, "frames *wide"]) -> Float[Array, "frames *detector"]:
        return frames[:, *seen_by(self.detector)]

    def on_prepare(self, setting: Setting) -> "Overspill":
        return Overspill(setting.mean.shape)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return self.entries(), waves

    def entries(self) -> Entries:
        """What a result keeps of it."""
        return {"Overspill.detector": np.array(self.detector, np.float32)}

    def on_report(self, waves: Waves) -> str:
        return "finer pixels for the scattering beyond the detector"


def seen_by(detector: tuple[int, ...]) -> tuple[Int[np.ndarray, "..."], ...]:
    """The index of a frame's pixels in a wider far field. Both have zero frequency first."""
    return np.ix_(*(np.fft.ifftshift(np.arange(side) - side // 2) for side in detector))
