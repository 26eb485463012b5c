"""A beam whose intensity changes from frame to frame."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..model.effect import Effect, Light, Setting, Waves
from ..model.exposure import Exposure
from ..numerics.compiling import namespace


class FrameScale(Effect):
    """A factor on each frame, with mean 1."""

    logarithm: Float[Any, " frames"] = None
    per_frame = ("logarithm",)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure._replace(amplitude=exposure.amplitude * jnp.exp(self.logarithm / 2)[:, None])

    def on_prepare(self, setting: Setting) -> "FrameScale":
        return FrameScale(np.zeros(len(setting.scan.positions)))

    def on_settle(self, waves: Waves, light: Light) -> tuple["FrameScale", Waves]:
        mean = jnp.sum(light.used * jnp.exp(self.logarithm)) / light.used.sum()
        x = waves.object * mean ** (0.5 / len(waves.object))
        return FrameScale(self.logarithm - jnp.log(mean)), waves._replace(object=x)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {"frame_scale": namespace(self).exp(self.logarithm)}, waves

    def on_restore(
        self, entries: Mapping[str, Array], waves: Waves, setting: Setting
    ) -> tuple["FrameScale", Waves] | None:
        scale = entries.get("frame_scale")  # It is 0 for a frame that was left out.
        return None if scale is None else (FrameScale(namespace(scale).log(scale + (scale == 0))), waves)

    def on_report(self, waves: Waves) -> str:
        return "frame intensities fitted"
