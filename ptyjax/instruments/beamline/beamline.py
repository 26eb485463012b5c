"""What a beamline tells the solvers."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex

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
from ...model.scan import Scan
from ..gauge import recentred, without_ramp
from ..instrument import Image, Instrument, Start, Wishes, after, conjugate_twin
from ..lattice import without_lattice
from ..signs import SignVerdict, sign_by_absorption, sign_of_matter, verdict_on_orientation
from .first_probes import aimed, beams

# In the far field each other orientation is the twin of one of these, or of the stated one.
_FAR_ORIENTATIONS = (1, 4, 5)
# The other orientations are raced with so many of the first probes.
_FEWER_PROBES = 6
# A defocus can make up for a smaller error of the scale than this.
_OTHER_SCALE = 0.015
# A specimen is striped if the squared slopes of its phase along one direction are less than this share of those across.
_STRIPED = 0.15


class Beamline(Instrument):
    is_oriented: bool = eqx.field(static=True, default=False)
    """Whether a flag has settled the detector's orientation."""
    is_searched: bool = eqx.field(static=True, default=False)
    """Whether that flag was `--orientation auto`, which cannot tell twins apart."""
    orientation: int = eqx.field(static=True, default=0)
    """The one in which the frames were read."""
    electrons: bool = eqx.field(static=True, default=False)

    def starts(self, probe: Complex[Any, "modes *window"] | None, setting: Setting) -> Iterator[list[Start]]:
        scan, far = setting.scan, isinstance(setting.scan.propagator, FarField)
        guesses = [] if probe is None else [aimed(probe, setting.mean, scan.propagator)]
        yield [Start(guess, is_given=True) for guess in guesses]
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
        return [conjugate_twin(start)] * bool(start.orientation or self.is_searched)

    def judge_sign(self, image: Image, scan: Scan, orientation: int, fits_given_probe: bool) -> SignVerdict:
        """A probe that was given, and fits, confirms the stated geometry. A beam that is not known may be X-rays."""
        x = np.asarray(image.fit.estimate.object[0])
        is_stated = orientation == 0 and not self.is_searched
        has_twin = isinstance(scan.propagator, FarField) and x.ndim == 2
        if not has_twin or (is_stated and (fits_given_probe or scan.wavelength is None)):
            return SignVerdict()
        expected = -1 if scan.wavelength is None else 1 if self.electrons else sign_of_matter(float(scan.wavelength))
        agreement = expected * sign_by_absorption(x, image.lit)
        whole = after(self.orientation, orientation)
        if scan.wavelength is None and agreement > 0:
            other = f"--orientation {whole ^ 3} gives the other sign, which light and electrons have."
            return SignVerdict(False, f"It is that of X-rays, since the wavelength is not known. {other}")
        return verdict_on_orientation(agreement, whole, is_stated, self.is_oriented and not self.is_searched)

    def suspects(self, image: Image) -> bool:
        x, probe, _ = image.fit.estimate
        if self.is_oriented or probe.ndim != 3:
            return False
        return _is_saddle(np.asarray(probe[0])) or _is_striped(np.prod(x, axis=0), image.lit)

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
        whole = after(self.orientation, orientation)
        return f"the detector is {how} against the positions (--orientation {whole}); the image has its axes"


def _is_saddle(probe: Complex[np.ndarray, "rows columns"]) -> bool:
    """Whether the beam converges along one axis and diverges along the other.

    That mirrors the shadow image, as a mirrored detector does, and so can explain most of a smooth specimen's frames.
    """
    places = np.indices(probe.shape) - np.average(np.indices(probe.shape), (1, 2), abs(probe) ** 2)[:, None, None]
    currents = [(probe.conj() * np.roll(probe, -1, axis)).imag for axis in (0, 1)]
    return bool(np.linalg.det(np.tensordot(places, currents, ((1, 2), (1, 2)))) < 0)


def _is_striped(x: Complex[np.ndarray, "rows columns"], lit: Bool[np.ndarray, "rows columns"]) -> bool:
    """Whether the phase hardly changes along some direction, as on a pillar. A mirror across that hardly shows."""
    lag = 2
    inside = lit & np.roll(lit, -lag, 0) & np.roll(lit, -lag, 1)
    if inside.sum() < 3:
        return False
    slopes = [np.angle(np.roll(x, -lag, axis) * x.conj())[inside] for axis in (0, 1)]
    least, most = np.linalg.eigvalsh(np.nan_to_num(np.cov(slopes)))
    return bool(least < _STRIPED * most)
