"""A part of the field as a scan: the specimen's spectrum is the object, and each LED moves the pupil over it.

The detector sees an inverse transform. That has the intensities of the conjugate's forward transform, so the object and
the probe are the conjugates of the spectrum and the pupil.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...descent.fit import Fit
from ...effects.lens import Lens
from ...model.effect import Effect, Setting
from ..instrument import Image, Instrument, Start, Wishes

# Images join the fit in rings of this width, in units of the aperture.
_RING = 0.7


class Tile(Instrument):
    lens: Lens
    others: tuple[Effect, ...]
    spectrum: Complex[Any, "rows columns"]
    """To start from, under the lens's pupil and in counts."""
    distances: Float[np.ndarray, " images"]
    """Of each image's nearest LED from the axis, in units of the aperture."""
    reciprocal, least_gain, noise_leeway = True, 1.5e-3, 2.0
    least_overlap = 1.65  # Neighbouring apertures then have a third of their area in common.

    def starts(self, probe: Complex[Any, "modes *window"] | None, setting: Setting) -> Iterator[list[Start]]:
        yield [Start(np.asarray(self.lens.pupil())[None])]

    def first_object(self) -> tuple[Complex[Any, "rows columns"], Any]:
        return self.spectrum, np.linalg.norm(self.lens.pupil())

    def rings(self) -> list[Bool[np.ndarray, " images"]]:
        """An image whose part of the spectrum is still empty has no phase to go by. So they join from the centre."""
        return [self.distances < reach for reach in np.arange(1, self.distances.max(), _RING)]

    def wishes(self, setting: Setting, window: tuple[int, ...], asked: Mapping[str, Any]) -> Wishes:
        return Wishes((self.lens, *self.others))

    def gauge(self, image: Image, given: Complex[Any, "modes *window"] | None) -> Fit:
        return image.fit

    def may_wrap(self) -> bool:
        return False

    def usual_cause(self) -> str:
        return "The order of the LEDs is the likeliest cause: see where `ptyjax info` puts the bright images."
