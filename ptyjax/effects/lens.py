"""An objective's pupil, where the probe is one: a disc with smooth aberrations."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from ..model.effect import Effect, Entries, Illumination, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..model.pupil import orthonormal_aberrations, smooth_disc
from ..numerics.arrays import Values, namespace
from ..numerics.elementary import cis, combined, norm

# The highest power of the angle in the phase.
_DEGREE = 6
# In pixels. A narrower rim rings when it is moved by a fraction of one.
_RIM_WIDTH = 2 / 1.2
PIXEL_BLUR = np.array([[0.21, 0], [0.21, 0]], np.float32)
"""A camera's pixel sums the image over its area. As an exposure's blur, this has the same spread."""
# The values that come before those of the phase.
_SHAPE_VALUES = 3


class Lens(Effect):
    """A pupil that is free in every pixel would meet the spectrum's peak in a few of them, and next to nothing else."""

    values: Float[Values, " terms"]
    """The radius's change in pixels, the amplitude's fall to the rim, the rim's steepness, and the phase's terms."""
    basis: Float[Values, "phase_terms *window"]
    depth: Float[Values, "*window"]
    """Of each pixel below the rim, in pixels."""
    size: Float[Values, ""] = array_field(1.0)

    held = ("basis", "depth", "size")
    delicate = ("values",)

    def pupil(self) -> Complex[Values, "*window"]:
        """Centred in the window."""
        xp = namespace(self)
        growth = self.values[0]
        fall = self.values[1]
        steepness = self.values[2]
        radius = self.depth.max()
        rim = smooth_disc(1 - (self.depth + growth) / radius, _RIM_WIDTH / radius * xp.exp(-steepness))
        amplitude = rim * xp.exp(fall * self.depth.clip(0) / radius)
        return self.size * amplitude * cis(combined(self.values[_SHAPE_VALUES:], self.basis))

    def defocused(self, radians: float) -> "Lens":
        """By so much more at the rim."""
        return dataclasses.replace(self, values=self.values + radians * np.pad(self._defocus(), (_SHAPE_VALUES, 0)))

    def _defocus(self) -> Float[Values, " phase_terms"]:
        """The phase's terms for one radian at the rim."""
        squared_radius = (1 - self.depth / self.depth.max()) ** 2
        return namespace(self).mean(self.basis * squared_radius, axis=(1, 2), where=self.depth > 0)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure._replace(probe=self.pupil()[None]).plus(blur=PIXEL_BLUR.astype(exposure.amplitude.dtype))

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Lens", Waves]:
        return dataclasses.replace(self, size=norm(waves.probe) / norm(self.pupil())), waves

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple["Lens", Waves]:
        return self, waves._replace(probe=jnp.asarray(self.pupil())[None])

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        of_defocus = self._defocus()
        phase = self.values[_SHAPE_VALUES:]
        defocus = (of_defocus @ phase) / (of_defocus @ of_defocus)
        entries = {
            "Lens.values": self.values,
            "Lens.defocus": defocus,
            "Lens.aberrations": norm(phase - defocus * of_defocus),
            "Lens.radius": 1 + self.values[0] / self.depth.max(),
        }
        return entries, waves

    def on_report(self, waves: Waves) -> str:
        return "pupil fitted"


def lens_of(window: tuple[int, ...], radii: Float[np.ndarray, " 2"]) -> Lens:
    """An ideal one, about the middle of the window."""
    angles = (np.moveaxis(np.indices(window), 0, -1) - np.array(window) // 2) / radii
    basis = orthonormal_aberrations(np.moveaxis(angles, -1, 0), _DEGREE)
    return Lens(np.zeros(_SHAPE_VALUES + len(basis)), basis, (1 - np.linalg.norm(angles, axis=-1)) * radii.mean())
