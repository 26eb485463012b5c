"""An objective's pupil, where the probe is one: a disc with smooth aberrations."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Light, Setting, Waves
from ..model.exposure import Exposure
from ..numerics.compiling import namespace
from ..numerics.elementary import cis, combined
from .pupil import polynomials

# The highest power of the angle in the phase.
_DEGREE = 6
# A steeper rim than this, in a pixel, rings when it is moved by a fraction of one.
_STEEP = 1.2
# A camera's pixel sums the image over its area. As an exposure's blur, this has the same spread.
_PIXEL = np.array([[0.21, 0], [0.21, 0]], np.float32)


class Lens(Effect):
    """A pupil that is free in every pixel would meet the spectrum's peak in a few of them, and next to nothing else."""

    values: Float[Any, " terms"]
    """The radius's change in pixels, the amplitude's fall to the rim, the rim's steepness, and the phase's terms."""
    terms: Float[Any, "phase_terms *window"]
    depth: Float[Any, "*window"]
    """Of each pixel below the rim, in pixels."""
    size: Float[Any, ""] = 1.0
    held, delicate = ("terms", "depth", "size"), ("values",)

    def pupil(self) -> Complex[Array, "*window"]:
        xp, values = namespace(self), self.values
        rim = (1 + xp.tanh(xp.exp(values[2]) * _STEEP * (self.depth + values[0]))) / 2
        amplitude = rim * xp.exp(values[1] * self.depth.clip(0) / self.depth.max())
        return self.size * amplitude * cis(combined(values[3:], self.terms))

    def defocused(self, radians: float) -> "Lens":
        """By so much more at the rim."""
        return dataclasses.replace(self, values=self.values + radians * np.r_[0, 0, 0, self._defocus()])

    def _defocus(self) -> Float[Any, " phase_terms"]:
        squared = (1 - self.depth / self.depth.max()) ** 2
        return namespace(self).mean(self.terms * squared, axis=(1, 2), where=self.depth > 0)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure._replace(probe=self.pupil()[None]).plus(blur=_PIXEL.astype(exposure.amplitude.dtype))

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Lens", Waves]:
        return dataclasses.replace(self, size=np.linalg.norm(waves.probe) / np.linalg.norm(self.pupil())), waves

    def on_settle(self, waves: Waves, light: Light) -> tuple["Lens", Waves]:
        return self, waves._replace(probe=jnp.asarray(self.pupil())[None])

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        way, phase = self._defocus(), self.values[3:]
        defocus = (way @ phase) / (way @ way)
        found = {"values": self.values, "defocus": defocus, "aberrations": ((phase - defocus * way) ** 2).sum() ** 0.5}
        found["radius"] = 1 + self.values[0] / self.depth.max()
        return {f"Lens.{name}": value for name, value in found.items()}, waves

    def on_report(self, waves: Waves) -> str:
        return "pupil fitted"


def lens_of(window: tuple[int, ...], radii: Float[np.ndarray, " 2"]) -> Lens:
    """An ideal one, about the middle of the window."""
    angles = (np.moveaxis(np.indices(window), 0, -1) - np.array(window) // 2) / radii
    terms = polynomials(np.moveaxis(angles, -1, 0), _DEGREE)
    return Lens(np.zeros(3 + len(terms)), terms, (1 - np.linalg.norm(angles, axis=-1)) * radii.mean())
