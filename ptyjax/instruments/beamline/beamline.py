"""What a beamline tells the solvers."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Complex

from ...effects import Blur, Efficiency, Motion, Reflection, VaryingProbe
from ...effects.background import Background
from ...effects.frame_scale import FrameScale
from ...effects.modes import MORE_MODES
from ...effects.positions import Positions
from ...effects.spectrum import Spectrum
from ...model.effect import Effect, Setting
from ...model.model import Model, zero_first
from ...model.propagation import FarField
from ...model.scan import Scan
from ...result.result import Result
from ...status import Status
from ..gauge import is_as_given, recentred, without_ramp
from ..instrument import Candidates, Cause, Image, Instrument, Probe, Request, Start, Traits
from ..lattice import without_lattice
from ..orientation import HALF_TURN, after
from ..signs import SignVerdict, sign_by_absorption, sign_of_matter, verdict_on_orientation
from .first_probes import aimed, beams

# In the far field each other orientation is the twin of one of these, or of the stated one.
_FAR_ORIENTATIONS = (1, 4, 5)
# The other orientations are tried with so many of the first probes.
_FEWER_PROBES = 6
# A frame's own tilt cannot be told from a ramp of the phase. From this many pixels RMS, that spoils the image.
_MOST_WANDER = 0.3
# A specimen is striped if the squared steps of its phase along one direction are less than this share of those across.
_STRIPED = 0.15


class Beamline(Instrument):
    """What the reader knows of it."""

    is_oriented: bool = eqx.field(static=True, default=False)
    """Whether a flag has settled the detector's orientation."""
    is_searched: bool = eqx.field(static=True, default=False)
    """Whether that flag was `--orientation auto`, which cannot tell twins apart."""
    orientation: int = eqx.field(static=True, default=0)
    """The one in which the frames were read."""
    electrons: bool = eqx.field(static=True, default=False)
    trusts_probe: bool = eqx.field(static=True, default=True)
    """Whether a given probe says where the beam points. One from the optics, or from another scan, does not."""
    reflection: Reflection | None = None
    spectrum: Spectrum | None = None

    traits = Traits(may_rescale=True)

    @property
    def geometry(self) -> tuple[Effect, ...]:
        return tuple(effect for effect in (self.reflection, self.spectrum) if effect is not None)

    def variants(self, start: Start) -> list[Start]:
        """In reflection, the surface may be on either side of the detector."""
        if self.reflection is None:
            return [start]
        other = dataclasses.replace(self.reflection, incidence=-self.reflection.incidence)
        return [start._replace(effects=(side,)) for side in (self.reflection, other)]

    def starts(self, probe: Probe | None, setting: Setting) -> Iterator[list[Start]]:
        """The user's probe; then beams that would give the mean frame; then some of those in other orientations."""
        scan = setting.scan
        guesses = [] if probe is None else [aimed(probe, setting.mean, scan.propagator)]
        yield [Start(guess, is_given=True) for guess in guesses]
        if probe is None or probe.shape[1:] == setting.mean.shape:
            is_bad = False if scan.mask is None else zero_first(scan.mask, scan)
            own = list(beams(setting.mean, is_bad, scan.propagator))
            yield list(map(Start, own))
            guesses += own[:_FEWER_PROBES]
        if not self.is_oriented and setting.mean.ndim == 2:
            orientations = _FAR_ORIENTATIONS if isinstance(scan.propagator, FarField) else range(1, 8)
            yield [Start(guess, orientation) for orientation in orientations for guess in guesses]

    def candidates(self, setting: Setting, window: tuple[int, ...], request: Request) -> Candidates:
        """A probe that is free in every pixel can imitate a background, which hides the evidence. So it gets one."""
        if request.fixed_probe:
            return Candidates(self.geometry, trials=(FrameScale(), Background()))
        motion = [Motion()] if isinstance(setting.scan.propagator, FarField) else []
        trials = (Positions(), *motion, Blur(), VaryingProbe(), *MORE_MODES)
        rare = () if request.switches.get("tails") else (Efficiency(),)
        provisional = (FrameScale(), Background())
        return Candidates(self.geometry, provisional, trials=trials, slow=(Positions(),), rare=rare)

    def fix_gauge(self, image: Image, given: Probe | None, like: Probe | None) -> Model:
        if self.trusts_probe and is_as_given(image.model, given):
            return recentred(without_ramp(image, given), like)
        return recentred(without_lattice(image._replace(model=without_ramp(image))), like)

    def may_be_twin(self, orientation: int) -> bool:
        return orientation != 0 or self.is_searched

    def sign_verdict(self, image: Image, scan: Scan, orientation: int, fits_given_probe: bool) -> SignVerdict:
        """A probe that was given, and fits, confirms the stated geometry. A beam that is not known may be X-rays."""
        x = image.projection
        is_stated = orientation == 0 and not self.is_searched
        has_twin = isinstance(scan.propagator, FarField) and x.ndim == 2
        if not has_twin or (is_stated and (fits_given_probe or scan.wavelength is None)):
            return SignVerdict()
        expected = -1 if scan.wavelength is None else 1 if self.electrons else sign_of_matter(float(scan.wavelength))
        agreement = expected * sign_by_absorption(x, np.asarray(image.lit))
        whole = after(self.orientation, orientation)
        if scan.wavelength is None and agreement > 0:
            other = f"--orientation {whole ^ HALF_TURN} gives the other sign, which light and electrons have."
            return SignVerdict(False, f"It is that of X-rays, since the wavelength is not known. {other}")
        return verdict_on_orientation(agreement, whole, is_stated, self.is_oriented and not self.is_searched)

    def may_be_misled(self, image: Image) -> bool:
        if self.is_oriented or image.model.axes != 2:
            return False
        return _is_saddle(np.asarray(image.model.probe[0])) or _is_striped(image.projection, np.asarray(image.lit))

    def likely_cause(self) -> Cause:
        return Cause(
            "The detector's orientation may be another: try without --orientation." if self.is_oriented else ""
        )

    def findings(self, result: Result, model: Model, orientation: int) -> dict[str, Any]:
        found: dict[str, Any] = {"choices": (*result.choices, *self._on_orientation(orientation))}
        wander = float(np.asarray(result.effects.get("VaryingProbe.tilt", np.zeros((1, 1)))).std(axis=0).max())
        if wander > _MOST_WANDER and not result.status:
            cause = (
                f"The beam moves by {wander:.1f} pixels RMS on the detector, which hides the coarse phase. Steady it."
            )
            found |= {"status": np.int32(Status.AMBIGUOUS), "_cause": cause}
        return found

    def _on_orientation(self, orientation: int) -> list[str]:
        if not orientation:
            return []
        how = "mirrored" if orientation in (1, 2, 4, 7) else "turned"
        flag = f"--orientation {after(self.orientation, orientation)}"
        return [f"the detector is {how} against the positions ({flag}); the image has its axes"]


def _is_saddle(probe: Complex[np.ndarray, "rows columns"]) -> bool:
    """Whether the beam converges along one axis and diverges along the other.

    That mirrors the shadow image, as a mirrored detector does, and so can explain most of a smooth specimen's frames.
    """
    offsets = np.indices(probe.shape) - np.average(np.indices(probe.shape), (1, 2), abs(probe) ** 2)[:, None, None]
    currents = [(probe.conj() * np.roll(probe, -1, axis)).imag for axis in (0, 1)]
    return bool(np.linalg.det(np.tensordot(offsets, currents, ((1, 2), (1, 2)))) < 0)


def _is_striped(x: Complex[np.ndarray, "rows columns"], lit: Bool[np.ndarray, "rows columns"]) -> bool:
    """Whether the phase hardly changes along some direction, as on a pillar. A mirror across that hardly shows."""
    lag = 2
    inside = lit & np.roll(lit, -lag, 0) & np.roll(lit, -lag, 1)
    if inside.sum() < 3:
        return False
    steps = [np.angle(np.roll(x, -lag, axis) * x.conj())[inside] for axis in (0, 1)]
    least, most = np.linalg.eigvalsh(np.nan_to_num(np.cov(steps)))
    return bool(least < _STRIPED * most)
