"""A part of the field as a scan: the specimen's spectrum is the object, and each LED moves the pupil over it.

The detector sees an inverse transform. That has the intensities of the conjugate's forward transform, so the object and
the probe are the conjugates of the spectrum and the pupil.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...effects.lens import Lens
from ...model.effect import Effect, Setting
from ...model.model import Model
from ...status import Status
from ..instrument import Candidates, Cause, Image, Instrument, Probe, Request, Start, Traits

# Images join the fit in rings of this width, in units of the aperture.
_RING = 0.7


class SpectrumScan(Instrument):
    """The instrument of one tile."""

    lens: Lens
    others: tuple[Effect, ...]
    spectrum: Complex[np.ndarray, "rows columns"]
    """To start from, under the lens's pupil and in counts."""
    distances: Float[np.ndarray, " images"]
    """Of each image's nearest LED from the axis, in units of the aperture."""
    is_overexposed: bool

    # At the least overlap, neighbouring apertures have a third of their area in common.
    # Few images may hold nearly all the signal, so none can be spared.
    traits = Traits(
        reciprocal=True,
        least_gain=2e-3,
        least_overlap=1.65,
        noise_leeway=2.0,
        most_noise_ratio=3.3,
        has_like_frames=False,
    )

    def starts(self, probe: Probe | None, setting: Setting) -> Iterator[list[Start]]:
        yield [Start(np.asarray(self.lens.pupil())[None], object=self.spectrum)]

    def candidates(self, setting: Setting, window: tuple[int, ...], request: Request) -> Candidates:
        return Candidates((self.lens, *self.others))

    def fix_gauge(self, image: Image, given: Probe | None, like: Probe | None) -> Model:
        return image.model

    def frame_schedule(self) -> list[Bool[np.ndarray, " images"]]:
        """An image whose part of the spectrum is still empty has no phase to go by. So they join from the centre."""
        return [self.distances < reach for reach in np.arange(1, self.distances.max(), _RING)]

    def may_wrap(self) -> bool:
        return False

    def likely_cause(self) -> Cause:
        if self.is_overexposed:
            return Cause(
                "Most of the bright field is saturated, and holds no contrast: expose it for less time.",
                Status.AMBIGUOUS,
            )
        return Cause("The order of the LEDs is the likeliest cause: see where `ptyjax info` puts the bright images.")
