"""What a calibrated electron microscope tells the solvers."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ...descent.fit import Fit
from ...effects.background import Background
from ...effects.blur import Blur
from ...effects.descan import Descan
from ...effects.frame_scale import FrameScale
from ...effects.modes import Modes
from ...effects.positions import Positions
from ...effects.pupil import pupil_of
from ...effects.raster import Raster
from ...effects.source import Source
from ...effects.specimen import Specimen
from ...effects.tilt import Tilt
from ...model.effect import Effect, Setting
from ...model.scan import Scan
from ...model.stack import Stack
from ...numerics.compiling import namespace
from ..instrument import Image, Instrument, Start, Wishes, conjugate_twin
from ..signs import SignVerdict, sign_under_electrons
from .flatten import flattened
from .microscope import NO_TURN, Calibration
from .refined import refined

# The highest power of the angle in the pupil's phase, and how many detector pixels its rim may grow.
_DEGREE, _RIM = 4, 2.0
# How far calibration may be off: the rotation, in radians, and the scale.
_TURN_LEEWAY, _SCALE_LEEWAY = 0.05, 0.01
# Sheared slices give the same frames as a tilt, so it shows only where they are alike: from this many up.
_COLUMNS = 4


class Stem(Instrument):
    known: Calibration
    noise_leeway = 4.0  # One electron lights several pixels.

    def starts(self, probe: Complex[Any, "modes *window"] | None, setting: Setting) -> Iterator[list[Start]]:
        yield [Start(self.probe(setting.mean.shape) if probe is None else probe)]

    def wishes(self, setting: Setting, window: tuple[int, ...], asked: Mapping[str, Any]) -> Wishes:
        known, detector = self.known, setting.mean.shape
        first = list(self.known_effects(setting.unit))
        lacking = [FrameScale(), *[Background()] * (known._background is None)]
        if asked["fixed_probe"]:
            return Wishes(tuple(first), trials=tuple(lacking))
        angles = namespace(known).fft.ifftshift(known._angles(detector), (1, 2))
        pupil = functools.partial(pupil_of, angles, 1 + _RIM / known._radii(detector).mean(), _DEGREE)
        has_pupil = window == detector and not asked["tails"]
        first += [] if asked["refine_positions"] is False else self._raster(setting.scan.positions)
        first += (
            [pupil()] * has_pupil
            + [Specimen()] * (not asked["priors"])
            + [Tilt()] * ((asked["slices"] or 1) >= _COLUMNS)
        )
        trials = [Source(), *lacking, *[pupil(holds=False)] * has_pupil, Positions(), Blur()]
        return Wishes(tuple(first), trials=(*trials, *map(Modes, (2, 3, 4, 6))))

    def known_effects(self, unit: Any) -> tuple[Effect, ...]:
        known, cells = self.known, self.known._cells
        descan = [Descan(known.descan, cells - cells.mean(axis=0))] * known._descans  # type: ignore[arg-type]
        if known._background is None:
            return tuple(descan)
        return *descan, Background(namespace(known, unit).fft.ifftshift(known._background / unit) ** 0.5, is_known=True)

    def _raster(self, positions: Float[Any, "frames 2"]) -> list[Effect]:
        """The turn, and the stretch along each axis, unless they were stated."""
        offsets, stated = positions - positions.mean(axis=0), self.known._stated
        offsets = offsets / (radius := (offsets**2).sum(axis=1).mean() ** 0.5)
        ways = [(offsets[:, ::-1] * np.array([-1, 1]), _TURN_LEEWAY)] * ("rotation" not in stated)
        ways += [(offsets * np.array([sign, 1]), _SCALE_LEEWAY) for sign in (1, -1) if "pixel_size" not in stated]
        if not ways:
            return []
        moves, leeway = zip(*ways, strict=True)
        return [Raster(np.zeros(len(ways)), namespace(offsets).stack(moves, axis=1), radius * np.array(leeway))]  # type: ignore[arg-type]

    def gauge(self, image: Image, given: Complex[Any, "modes *window"] | None) -> Fit:
        return flattened(image)

    def twins(self, start: Start) -> list[Start]:
        """Thickness can mislead calibration about the rotation by 180°, but slices fit only one way round."""
        return [] if {"rotation", "defocus"} & set(self.known._stated) else [conjugate_twin(start)]

    def judge_sign(self, image: Image, scan: Scan, orientation: int, fits_given_probe: bool) -> SignVerdict:
        """A detector whose axes are nearly the raster's counts as a stated geometry."""
        known = self.known
        x = np.asarray(image.fit.estimate.object[0])
        agreement = sign_under_electrons(
            x, image.lit, float(known.wavelength / known.semi_angle), float(known.pixel_size.mean())
        )
        rotation = math.remainder(float(known.rotation) + np.pi * (orientation == 3), 2 * np.pi)
        other = f"--rotation {math.degrees(math.remainder(rotation + np.pi, 2 * np.pi)):.1f}deg gives the other sign."
        if agreement < 0:
            flag = next((name for name in ("rotation", "defocus") if name in known._by_flag), None)
            advice = f"Without --{flag}, the specimen chooses the sign." if flag else other
            return SignVerdict(flag is None, f"Matter comes out with the lower phase, unlike under electrons. {advice}")
        is_stated = abs(rotation) < NO_TURN or (orientation == 0 and bool({"rotation", "defocus"} & set(known._stated)))
        if agreement == 0 and not is_stated:
            return SignVerdict(False, f"The specimen does not show which of two rotations is right. {other}")
        return SignVerdict()

    def doubt(self) -> str:
        return self.known._doubt

    def may_wrap(self) -> bool:
        """Atoms are peaks on a flat ground."""
        return self.known.step > self.known.wavelength / self.known.semi_angle / 1.6  # type: ignore[return-value]

    def findings(self, result: Any) -> dict[str, Any]:
        found = refined(self.known, result)
        values = {name: getattr(found, name) for name in ("rotation", "defocus", "pixel_size")}
        if result.slice_spacing is not None and "thickness fitted" in " ".join(result.choices):
            values["slice_spacing"] = (
                np.asarray(result.slice_spacing) * (found.pixel_size / self.known.pixel_size).prod()
            )
        return values

    def lines(self, result: Any = None) -> list[tuple[str, str]]:
        return [("microscope", str(self.known if result is None else refined(self.known, result)))]

    def pictures(self, frames: Stack) -> dict[str, tuple[Float[np.ndarray, "rows columns"], float]]:
        from .pictures import first_pictures

        titles = ("bright field", "dark field", "integrated centre of mass (rad)", "single sideband (rad)")
        pairs = zip(titles, first_pictures(frames, self.known), strict=True)
        return {title: (image, float(self.known.step)) for title, image in pairs}

    def direct(self) -> Any:
        from .completion import solve_cube

        return functools.partial(solve_cube, self.known)

    def probe(self, detector: tuple[int, ...]) -> Complex[np.ndarray, "1 rows columns"]:
        return self.known._probe(detector)[None]

    def positions(self) -> Float[np.ndarray, "frames 2"]:
        """In object pixels."""
        return self.known._cells @ self.known._steps()
