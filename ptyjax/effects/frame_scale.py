"""A beam whose intensity changes from frame to frame."""

import jax.numpy as jnp
from jaxtyping import Float

from ..model.effect import Effect, Entries, Illumination, Setting, Waves, array_field, or_zeros
from ..model.exposure import Exposure
from ..numerics.arrays import Values, namespace


class FrameScale(Effect):
    """A factor on each frame, with mean 1."""

    logarithm: Float[Values, " frames"] = array_field()

    per_frame = ("logarithm",)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure._replace(amplitude=exposure.amplitude * jnp.exp(self.logarithm / 2)[:, None])

    def on_prepare(self, setting: Setting) -> "FrameScale":
        return FrameScale(or_zeros(self.logarithm, len(setting.scan.positions)))

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple["FrameScale", Waves]:
        mean = jnp.sum(illumination.used * jnp.exp(self.logarithm)) / illumination.used.sum()
        brighter = waves.object * mean ** (0.5 / len(waves.object))
        return FrameScale(self.logarithm - jnp.log(mean)), waves._replace(object=brighter)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {"frame_scale": namespace(self).exp(self.logarithm)}, waves

    def on_restore(self, entries: Entries, waves: Waves, setting: Setting) -> tuple["FrameScale", Waves] | None:
        if "frame_scale" not in entries:
            return None
        scale = entries["frame_scale"]
        xp = namespace(scale)
        return FrameScale(xp.log(xp.where(scale == 0, 1, scale))), waves  # It is 0 for a frame that was left out.

    def on_report(self, waves: Waves) -> str:
        return "frame intensities fitted"
