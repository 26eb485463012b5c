"""What a calibrated electron microscope tells the solvers."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from ...effects import Blur, Descan, Source, Tilt
from ...effects.background import Background
from ...effects.frame_scale import FrameScale
from ...effects.modes import MORE_MODES
from ...effects.positions import Positions
from ...effects.pupil import pupil_of
from ...effects.raster import Raster
from ...effects.slices import Slices
from ...model.effect import Effect, Setting
from ...model.model import Model
from ...model.scan import Scan
from ...numerics.arrays import Scalar, Values, namespace
from ...priors.specimen import Specimen
from ...result.narrowing import narrowed
from ...result.result import Result
from ...status import Status
from ..instrument import Candidates, Cause, Image, Instrument, Lines, Probe, Request, Start, Traits
from ..orientation import HALF_TURN
from ..signs import SignVerdict, sign_under_electrons
from .flatten import flattened
from .microscope import NO_TURN, Calibration
from .refined import refined

# The highest power of the angle in the pupil's phase.
_DEGREE = 4
# The pupil's rim may grow by this many detector pixels.
_RIM = 2.0
# How far calibration may be off: the rotation, in radians, and the scale.
_TURN_LEEWAY = 0.05
_SCALE_LEEWAY = 0.01
# Calibration takes no account of a stretch along a diagonal.
_SHEAR_LEEWAY = 0.03
# Sheared slices give the same frames as a tilt, so it shows only where they are alike: from this many up.
_FEWEST_FOR_TILT = 4
# With a step under this share of λ / α, or with λ / α under so many metres, the scan is one of atoms.
_ATOMIC_STEP = 1 / 1.6
_ATOMIC_SPOT = 1e-10

_USUAL_CAUSE = (
    "The raster or the thickness is the likeliest cause: check --step, --semi-angle and --voltage, or try --slices."
)


class Stem(Instrument):
    """A microscope that has been calibrated from its frames."""

    known: Calibration

    traits = Traits(noise_leeway=4.0, may_overspill=True)  # One electron lights several pixels.

    def starts(self, probe: Probe | None, setting: Setting) -> Iterator[list[Start]]:
        yield [Start(self.probe(setting.mean.shape) if probe is None else probe)]

    def candidates(self, setting: Setting, window: tuple[int, ...], request: Request) -> Candidates:
        first = list(self.known_effects(setting.unit))
        unmeasured: list[Effect] = (
            [FrameScale()] if self.known._background is not None else [FrameScale(), Background()]
        )
        if request.fixed_probe:
            return Candidates(tuple(first), trials=tuple(unmeasured))

        trials = [Source(), *unmeasured, Positions(), Blur(), *MORE_MODES]
        if request.switches.get("refine_positions") is not False:
            first += self._raster(setting.scan.positions)
        if window == setting.mean.shape and not request.switches.get("tails"):
            angles = namespace(self.known).fft.ifftshift(self.known._angles(window), (1, 2))
            rim = 1 + _RIM / self.known._radii(window).mean()
            first.append(pupil_of(angles, rim, _DEGREE))
            trials.append(pupil_of(angles, rim, _DEGREE, restrains=False))
        if not request.priors:
            first.append(Specimen())
        if (request.slices or 1) >= _FEWEST_FOR_TILT:
            first.append(Tilt())
        return Candidates(tuple(first), trials=tuple(trials))

    def known_effects(self, unit: Scalar) -> tuple[Effect, ...]:
        known = self.known
        effects: list[Effect] = []
        if known._descans:
            effects.append(Descan(known.descan, known._cells - known._cells.mean(axis=0)))
        if known._background is not None:
            counts = namespace(known, unit).fft.ifftshift(known._background / unit)
            effects.append(Background(counts**0.5, is_known=True))
        return tuple(effects)

    def _raster(self, positions: Float[Values, "frames 2"]) -> list[Effect]:
        """The turn, and the stretches along the axes and the diagonals, unless they were stated."""
        offsets = positions - positions.mean(axis=0)
        radius = (offsets**2).sum(axis=1).mean() ** 0.5
        offsets = offsets / radius
        terms = []
        if "rotation" not in self.known._stated:
            terms.append((offsets[:, ::-1] * np.array([-1, 1]), _TURN_LEEWAY))
        if "pixel_size" not in self.known._stated:
            terms += [(offsets, _SCALE_LEEWAY), (offsets * np.array([-1, 1]), _SCALE_LEEWAY)]
            terms.append((offsets[:, ::-1], _SHEAR_LEEWAY))
        if not terms:
            return []
        basis, leeway = zip(*terms, strict=True)
        return [Raster(np.zeros(len(terms)), namespace(offsets).stack(basis, axis=1), radius * np.array(leeway))]

    def fix_gauge(self, image: Image, given: Probe | None, like: Probe | None) -> Model:
        return flattened(image)

    def may_be_twin(self, orientation: int) -> bool:
        """Thickness can mislead calibration about the rotation by 180°."""
        return not {"rotation", "defocus"} & set(self.known._stated)

    def sign_verdict(self, image: Image, scan: Scan, orientation: int, fits_given_probe: bool) -> SignVerdict:
        """A detector whose axes are nearly the raster's counts as a stated geometry."""
        known = self.known
        spot = float(known.wavelength / known.semi_angle)
        mean_slice = np.mean(image.model.object, axis=0)  # The product of a crystal's slices wraps.
        agreement = sign_under_electrons(mean_slice, np.asarray(image.lit), spot, float(known.pixel_size.mean()))
        rotation = math.remainder(float(known.rotation) + np.pi * (orientation == HALF_TURN), 2 * np.pi)
        other = f"--rotation {math.degrees(math.remainder(rotation + np.pi, 2 * np.pi)):.1f}deg gives the other sign."
        if agreement < 0:
            flag = next((name for name in ("rotation", "defocus") if name in known._by_flag), None)
            advice = f"Without --{flag}, the specimen chooses the sign." if flag else other
            return SignVerdict(flag is None, f"Matter comes out with the lower phase, unlike under electrons. {advice}")
        is_stated = abs(rotation) < NO_TURN or (orientation == 0 and bool({"rotation", "defocus"} & set(known._stated)))
        if agreement == 0 and not is_stated:
            return SignVerdict(False, f"The specimen does not show which of two rotations is right. {other}")
        return SignVerdict()

    def likely_cause(self) -> Cause:
        if self.known._contradiction:
            return Cause(self.known._contradiction, Status.ABOVE_NOISE)
        if self.known._wander:
            words = (
                f"The disc wanders by {self.known._wander:.1f} pixels RMS, smoothly and not in proportion to the scan. "
                "That was taken for the specimen's phase. If it is descan, align that, or take a smaller --region."
            )
            return Cause(words, Status.AMBIGUOUS)
        return Cause(_USUAL_CAUSE)

    def may_wrap(self) -> bool:
        """Atoms are peaks on a flat ground."""
        spot = self.known.wavelength / self.known.semi_angle
        return (self.known.step > _ATOMIC_STEP * spot) & (spot > _ATOMIC_SPOT)  # type: ignore[return-value]

    def findings(self, result: Result, model: Model, orientation: int) -> dict[str, Any]:
        """The refined calibration. A spacing that was fitted is known in squared pixels, and so follows the pixel."""
        found = refined(self.known, result)
        fields = {"rotation": found.rotation, "defocus": found.defocus, "pixel_size": found.pixel_size}
        if any(isinstance(effect, Slices) and effect.growth is not None for effect in model.effects):
            fields["slice_spacing"] = (
                np.asarray(result.slice_spacing) * (found.pixel_size / self.known.pixel_size).prod()
            )
        return fields

    def summary(self, result: Result | None = None) -> Lines:
        return [("microscope", str(self.known if result is None else refined(self.known, narrowed(result))))]

    def direct_solver(self) -> Callable[..., tuple[Values, Values, int]]:
        from .completion import solve_cube  # Only the paper's solvers need its imports.

        return functools.partial(solve_cube, self.known)

    def widened(self, detector: tuple[int, ...], wide: tuple[int, ...]) -> "Stem":
        """The same microscope, if its detector had so many more pixels."""
        known = self.known
        rims = [(new // 2 - old // 2, (new + 1) // 2 - (old + 1) // 2) for old, new in zip(detector, wide, strict=True)]
        aperture, background = jax.tree.map(lambda frame: np.pad(frame, rims), (known._aperture, known._background))
        pixel = (known.pixel_size * np.divide(detector, wide)).astype(known.pixel_size.dtype)
        return Stem(dataclasses.replace(known, pixel_size=pixel, _aperture=aperture, _background=background))

    def probe(self, detector: tuple[int, ...]) -> Complex[np.ndarray, "1 rows columns"]:
        """As calibration has found it, in counts."""
        return self.known._probe(detector)[None]

    def positions(self) -> Float[np.ndarray, "frames 2"]:
        """In object pixels."""
        return self.known._cells @ self.known._steps()
