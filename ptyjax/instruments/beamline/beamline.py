"""What a beamline tells the solvers."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Complex

from ...descent.fit import Fit
from ...effects.background import Background
from ...effects.blur import Blur
from ...effects.frame_scale import FrameScale
from ...effects.modes import Modes
from ...effects.motion import Motion
from ...effects.positions import Positions
from ...effects.varying_probe import VaryingProbe
from ...model.effect import Setting
from ...model.forward import from_stored
from ...model.propagation import FarField
from ..gauge import recentred, without_ramp
from ..instrument import Image, Instrument, Start, Wishes, conjugate_twin
from ..lattice import without_lattice
from .first_probes import aimed, beams

# In the far field each other orientation is the twin of one of these, or of the stated one.
_FAR_ORIENTATIONS = (1, 4, 5)
# The other orientations are raced with so many of the first probes.
_FEWER_PROBES = 6
# A defocus can make up for a smaller error of the scale than this.
_OTHER_SCALE = 0.015


class Beamline(Instrument):
    is_oriented: bool = eqx.field(static=True, default=False)
    """Whether a flag has settled the detector's orientation."""

    def starts(self, probe: Complex[Any, "modes *window"] | None, setting: Setting) -> Iterator[list[Start]]:
        scan, far = setting.scan, isinstance(setting.scan.propagator, FarField)
        guesses = [] if probe is None else [aimed(probe, setting.mean, scan.propagator)]
        yield [Start(guess) for guess in guesses]
        if probe is None or probe.shape[1:] == setting.mean.shape:
            bad = False if scan.mask is None else from_stored(scan.mask, scan)  # type: ignore[arg-type]
            own = list(beams(setting.mean, bad, scan.propagator))
            yield list(map(Start, own))
            guesses += own[:_FEWER_PROBES]
        if not self.is_oriented and setting.mean.ndim == 2:
            yield [Start(guess, code) for code in (_FAR_ORIENTATIONS if far else range(1, 8)) for guess in guesses]

    def wishes(self, setting: Setting, window: tuple[int, ...], asked: Mapping[str, Any]) -> Wishes:
        """A probe that is free in every pixel can imitate a background, which hides the evidence. So it gets one."""
        if asked["fixed_probe"]:
            return Wishes(trials=(FrameScale(), Background()))
        far = isinstance(setting.scan.propagator, FarField)
        trials = (Positions(), *[Motion()] * far, Blur(), VaryingProbe(), *map(Modes, (2, 3, 4, 6)))
        return Wishes(provisional=(FrameScale(), Background()), trials=trials, slow=(Positions(),))

    def gauge(self, image: Image, given: Complex[Any, "modes *window"] | None) -> Fit:
        return recentred(without_lattice(image._replace(fit=without_ramp(image))), given)

    def twins(self, start: Start) -> list[Start]:
        return [conjugate_twin(start)] * bool(start.orientation)

    def is_conjugate(self, image: Image) -> bool:
        """In a specimen, what absorbs has the larger phase."""
        (x, probe, _), lit = image.fit.estimate, image.lit
        if not isinstance(image.fit.geometry.path.propagator, FarField):
            return False
        lag = max(probe.shape[1] // 16, 1)
        steps = [np.log((np.roll(x[0], lag, a) + 1e-6) / (x[0] + 1e-6))[lit & np.roll(lit, lag, a)] for a in (0, 1)]
        return bool(sum(np.sum((step.real - step.real.mean()) * step.imag) for step in steps if step.size) > 0)

    def suspects(self, image: Image) -> bool:
        """A probe that converges along one axis and diverges along the other mirrors the shadow image, as a mirrored
        detector does, and so can explain most of a smooth specimen's frames with a wrong image."""
        probe = np.asarray(image.fit.estimate.probe[0])
        if self.is_oriented or probe.ndim != 2:
            return False
        places = np.indices(probe.shape) - np.average(np.indices(probe.shape), (1, 2), abs(probe) ** 2)[:, None, None]
        currents = [(probe.conj() * np.roll(probe, -1, axis)).imag for axis in (0, 1)]
        return bool(np.linalg.det(np.tensordot(places, currents, ((1, 2), (1, 2)))) < 0)

    def findings(self, result: Any) -> dict[str, Any]:
        """A stage is seldom off by a common factor, but the pixel is as wrong as the distance to the detector."""
        if (moves := result.effects.get("Positions.corrections")) is None:
            return {}
        found, stated = (
            v - v.mean(axis=0) for v in (np.asarray(result.positions), np.subtract(result.positions, np.asarray(moves)))
        )
        scale = float(np.linalg.norm(found) / (np.linalg.norm(stated) + 1e-9))
        words = (
            f"the frames disagree with the stated geometry by {abs(scale - 1):.1%}: if the stage is right, "
            f"divide the pixel and the scale bar by {scale:.3f}, and check the distance to the detector"
        )
        return {"choices": (*result.choices, words)} if abs(scale - 1) > _OTHER_SCALE else {}

    def stated_by_flag(self) -> str:
        return "The detector's orientation may be another: try without --orientation." * self.is_oriented

    def orientation_words(self, orientation: int) -> str:
        how = "mirrored" if orientation in (1, 2, 4, 7) else "turned"
        return f"the detector is {how} against the positions (--orientation {orientation}); the image has its axes"
