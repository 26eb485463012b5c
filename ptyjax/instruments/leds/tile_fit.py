"""From one tile's images to a scan, and from that scan's result to the specimen."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ...effects.camera import middle_of
from ...effects.lamps import Lamps
from ...effects.lens import Lens, lens_of
from ...effects.stray_light import StrayLight, haze_pattern
from ...model.scan import Scan, with_beams, with_instrument
from ...numerics.arrays import Values
from ...numerics.elementary import abs2, fill_gaps
from ...numerics.implicit import fix_global_phase
from ...numerics.ramps import wave_vector
from ...progress import Glance
from ...result.result import Result
from ...status import Status
from ..instrument import Start
from ..orientation import HALF_TURN, after
from ..signs import SignVerdict, sign_by_absorption, sign_of_matter, verdict_on_orientation
from .discs import bright_images
from .field import Mosaic, Part, bowl_in, to_specimen, to_spectrum, without_noise
from .focus import find_defocus
from .geometry import Microscope, Pose, pose_from
from .tile import SpectrumScan

# The variance of the spectrum, over that which the residuals alone would give: images lack phase, and are overfitted.
_NOISE = 8.0
# At the spectrum's rim too few images overlap to check each other, and a speck in one would become stripes. So it fades
# in between these shares of the most that overlap.
_RIM = (0.05, 0.15)
# At first, what this share of an image stays below is taken for stray light. The spectrum would otherwise imitate it.
_DARKEST = 0.15
# The share of the bright images' pixels that may be saturated.
_MOST_SATURATED = 0.5


@dataclasses.dataclass(frozen=True)
class Found:
    """What one tile hands to the next."""

    pose: Pose
    orientation: int
    lens: Lens | None = None
    by_flag: bool = False
    """Whether the user has stated the orientation."""
    stated: int = 0
    """The orientation in which the LEDs were read."""


class TileFit:
    """One tile, before and after its fit."""

    def __init__(
        self,
        known: Microscope,
        part: Part,
        field: tuple[int, ...],
        found: Found,
        images: Float[np.ndarray, "images rows columns"],
        saturation: Values | None,
    ) -> None:
        self.known = known
        self.part = part
        self.first = found
        self.images = images
        self.saturation = saturation
        self.is_whole_field = part.shape == field
        self.centre = part.centre(field) * known.pixel_size
        self.to_pixels = known.to_pixels(part.window)
        self.upsampling = known.upsampling()
        self.offsets = self._offsets(found.pose)
        """Of each LED's pupil in the spectrum, in pixels."""
        self.zero = np.array(part.window) // 2 - np.floor(self.offsets.min(axis=(0, 1)))
        """The index of zero frequency in the spectrum."""
        self.filled = np.asarray(fill_gaps(images, 2)) if np.isnan(images).any() else images
        self.means = self.filled.mean(axis=(1, 2)).clip(1e-6 * self.filled.max())

    def scan(self, start: Result | None) -> tuple[np.ndarray, Scan]:
        """The frames and the scan to be fitted. The margin about the images is masked."""
        known = self.known
        part = self.part
        mask = np.pad(np.zeros(part.shape, bool), part.margins, constant_values=True)
        scan = with_beams(Scan(self.offsets[:, 0], centered=True, mask=mask, saturation=self.saturation), self.offsets)
        images = self.filled
        is_bright = bright_images(self.means, known)
        aperture = known.na * self.first.pose.aperture
        sines = np.linalg.norm(self.offsets / self.to_pixels, axis=2)
        distances = np.where(known.brightness > 0, sines, np.inf) / aperture
        specimen = self._first_specimen(images[is_bright], known.brightness[is_bright], distances[is_bright], start)
        instrument = SpectrumScan(
            lens=self.first.lens or self._first_lens(images[is_bright], is_bright),
            others=(Lamps(known.brightness, self._pose_basis()), self._first_stray_light(images, is_bright)),
            spectrum=to_spectrum(specimen, self.zero, part, scan.object_shape(part.window)),
            distances=distances.min(axis=1),
            is_overexposed=bool(np.mean(images[is_bright] >= (self.saturation or np.inf)) > _MOST_SATURATED),
        )
        return np.pad(self.images, [(0, 0), *part.margins]), with_instrument(scan, instrument)

    def _offsets(self, pose: Pose) -> Float[np.ndarray, "images lit 2"]:
        return self.known.sines(pose, self.first.orientation, self.centre) * self.to_pixels

    def _first_specimen(
        self, images: np.ndarray, brightness: np.ndarray, distances: np.ndarray, start: Result | None
    ) -> np.ndarray:
        """The amplitude of the bright field, or an earlier result's object at that scale."""
        inside = np.sum(brightness * (distances < 1))
        amplitude = np.sqrt(images.sum(axis=0).clip(0) / max(inside, brightness.max()))
        if start is None:
            return amplitude
        earlier = amplitude.mean() * np.asarray(start.object)[self.part.pixels(self.upsampling)]
        if np.mean(abs(earlier) > 0) <= 0.9:  # A checkpoint may not have come so far.
            return amplitude
        is_twin = int(start.effects.get("LedArray.orientation", 0)) == self.first.orientation ^ HALF_TURN
        return earlier.conj() if is_twin else earlier

    def _first_lens(self, images: np.ndarray, is_bright: np.ndarray) -> Lens:
        radii = self.known.na * self.first.pose.aperture * self.to_pixels
        angles = self.offsets[is_bright] / radii
        brightness = self.known.brightness[is_bright]
        defocus = find_defocus(images, angles, brightness, radii * self.part.shape / self.part.window)
        return lens_of(self.part.window, radii).defocused(defocus)

    def _pose_basis(self) -> Float[np.ndarray, "images lit 4 2"]:
        """How the array's turn, its height and its offset move each LED's pupil."""
        pose = self.first.pose
        step = 1e-3
        changed = [pose._replace(turn=pose.turn + step), pose._replace(lift=pose.lift + step)]
        changed += [pose._replace(offset=pose.offset + step * direction) for direction in np.eye(2)]
        return np.stack([(self._offsets(other) - self.offsets) / step for other in changed], axis=2)

    def _first_stray_light(self, images: np.ndarray, is_bright: np.ndarray) -> StrayLight:
        exposures = self.known.brightness.sum(axis=1)
        floors = np.quantile(images, _DARKEST, axis=(1, 2)).clip(1e-3 * self.means)
        levels = np.minimum(floors, 3 * np.median(floors / exposures) * exposures)
        return StrayLight(levels / self.means, self.means, 1.0 * is_bright)

    def _zero(self, positions: Values, offsets: np.ndarray) -> np.ndarray:
        """The index of zero frequency in a fit's object."""
        return np.mean(np.asarray(positions) - offsets[:, 0], axis=0) + np.array(self.part.window) // 2

    def _cleaned(self, result: Result, offsets: np.ndarray) -> np.ndarray:
        """The spectrum, shrunk by the noise that the fit leaves in the images that cover each pixel."""
        spectrum = np.asarray(result.object)
        power = np.asarray(abs2(result.probe[0]))
        corners = np.round(offsets - offsets[0, 0] + result.positions[0]).astype(int).clip(0, spectrum.shape)
        noise = (
            np.asarray(result.residual_by_frame) ** 2
            * self.means
            * np.prod(self.part.window)
            / np.prod(self.part.shape)
        )
        brightness = self.known.brightness
        sums = np.zeros((3, *np.add(spectrum.shape, power.shape)))
        for image, led in np.argwhere(brightness):
            patch = map(slice, corners[image, led], corners[image, led] + power.shape)
            weights = [1, brightness[image, led], brightness[image, led] * noise[image]]
            sums[:, *patch] += np.multiply.outer(weights, power)
        count, dose, errors = sums[:, *map(slice, spectrum.shape)]
        variance = _NOISE * brightness.shape[1] * errors / np.maximum(dose, 1e-6 * dose.max()) ** 2
        taper = np.interp(count / count.max(), _RIM, (0, 1)).astype(power.dtype)
        return without_noise(taper * spectrum, (np.nan_to_num(variance) + 1e-20).astype(power.dtype))

    def _specimen(self, result: Result) -> tuple[np.ndarray, np.ndarray]:
        """With an amplitude of about 1 and no bowl or ramp, which puts the axis among the LEDs; and their sines."""
        known = self.known
        upsampling = self.upsampling
        offsets = self.offsets + np.asarray(result.effects["Lamps.moves"])
        zero = self._zero(result.positions, offsets)
        spectrum = self._cleaned(result, offsets)
        ramp = np.asarray(wave_vector(to_specimen(spectrum, zero, self.part, upsampling)))
        shift = ramp * upsampling * np.array(self.part.window) / (2 * np.pi)
        x = to_specimen(spectrum, zero + shift, self.part, upsampling)
        sphere = np.pi * (known.pixel_size / upsampling) ** 2 / (known.wavelength * known.height)
        x = np.asarray(fix_global_phase(x / bowl_in(x, 2 * upsampling, 3 * sphere)))
        return x / abs(x).mean(), (offsets - shift) / self.to_pixels

    def specimen_in(self, glance: Glance) -> np.ndarray:
        """A quick picture of the fit so far."""
        return to_specimen(glance.object, self._zero(glance.positions, self.offsets), self.part, self.upsampling)

    def _found(self, result: Result, sines: np.ndarray) -> Found:
        pose = pose_from(self.known, sines, self.first.orientation)
        pose = pose._replace(offset=pose.offset + self.centre / self.known.height, aperture=self.first.pose.aperture)
        lens = lens_of(self.part.window, self.known.na * pose.aperture * self.to_pixels)
        return dataclasses.replace(
            self.first, pose=pose, lens=dataclasses.replace(lens, values=result.effects["Lens.values"])
        )

    def keep(self, result: Result, mosaic: Mosaic) -> Found:
        """Add a finished tile to the field."""
        result = jax.device_get(result)
        x, sines = self._specimen(result)
        mosaic.add(self.part, x)
        return self._found(result, sines)

    def whole(self, result: Result, mosaic: Mosaic) -> dict[str, Any]:
        """The fields of the result so far, with this tile added to the field."""
        result = jax.device_get(result)
        known = self.known
        x, sines = self._specimen(result)
        found = self._found(result, sines)
        orientation = found.orientation
        x = mosaic.with_tile(self.part, x)
        sines = sines + known.sines(found.pose, orientation) - known.sines(found.pose, orientation, self.centre)
        pupil = np.conj(result.probe)
        effects: dict[str, Values] = {**result.effects, **(self._model_entries(result) if self.is_whole_field else {})}

        verdict = _sign_verdict(x, found, float(known.wavelength))
        if verdict.is_conjugate:
            x = x.conj()
            sines = -sines
            orientation = orientation ^ HALF_TURN
            verdict = SignVerdict()
            pupil = np.asarray(Start(pupil).twin().probe)
            effects["Lens.defocus"] = -effects["Lens.defocus"]
        effects["LedArray.orientation"] = np.array(orientation)
        effects["LedArray.na"] = known.na * found.pose.aperture * effects["Lens.radius"]
        fields = {
            "object": x,
            "probe": pupil / abs(pupil).max(),
            "illumination": sines[:, 0] if sines.shape[1] == 1 else sines,
            "pixel_size": np.full(2, known.pixel_size / self.upsampling),
            "wavelength": known.wavelength,
            "effects": effects,
            "choices": (*result.choices[1:], *_on_orientation(orientation, found.stated)),
            "lit": None,
        }
        if verdict.warning and not result.status:
            fields |= {"status": np.int32(Status.AMBIGUOUS_SIGN), "_cause": verdict.warning}
        return fields

    def _model_entries(self, result: Result) -> dict[str, Values]:
        """The fit as it was, for `Result.model`."""
        offsets = self.offsets + result.effects["Lamps.moves"]
        gains = np.exp(result.effects["Lamps.logarithm"])[:, None]
        pattern = haze_pattern(result.effects["StrayLight.shape"], self.part.window)
        return {
            "Tile.spectrum": result.object,
            "Tile.pupil": result.probe,
            "Tile.positions": offsets - offsets[:, :1] + result.positions[:, None],
            "Tile.amplitude": np.sqrt(self.known.brightness * gains),
            "Tile.pattern": middle_of(pattern, self.part.shape),
        }


def _sign_verdict(x: np.ndarray, found: Found, wavelength: float) -> SignVerdict:
    """Turned by half, the LEDs give the conjugate specimen."""
    agreement = sign_of_matter(wavelength) * sign_by_absorption(x, x != 0)
    whole = after(found.stated, found.orientation)
    return verdict_on_orientation(agreement, whole, found.orientation == 0, found.by_flag)


def _on_orientation(orientation: int, stated: int) -> list[str]:
    if not orientation:
        return []
    how = "exchanged" if orientation & 4 else "turned" if orientation == HALF_TURN else "mirrored"
    return [f"the LEDs' axes are {how} against the images' (--orientation {after(stated, orientation)})"]
