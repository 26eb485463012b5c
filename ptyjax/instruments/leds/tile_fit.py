"""From one tile's images to a scan, and from that scan's result to the specimen."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ...diagnostics.status import Status
from ...effects.lamps import Lamps
from ...effects.lens import Lens, lens_of
from ...effects.stray_light import StrayLight
from ...model.scan import Scan, with_instrument, with_places
from ...numerics.elementary import abs2
from ...numerics.implicit import fix_global_phase
from ..gauge import ramp_slopes
from ..instrument import after
from ..signs import SignVerdict, sign_by_absorption, sign_of_matter, verdict_on_orientation
from .discs import bright_images
from .field import Mosaic, Part, bowl_in, to_specimen, to_spectrum, without_noise
from .focus import find_defocus
from .geometry import Microscope, Pose, pose_from
from .tile import Tile

# The variance of the spectrum, over that which the residuals alone would give: images lack phase, and are overfitted.
_NOISE = 8.0
# At the spectrum's rim too few images overlap to check each other, and a speck in one would become stripes. So it fades
# in between these shares of the most that overlap.
_RIM = (0.05, 0.15)
# At first, what this share of an image stays below is taken for stray light. The spectrum would otherwise imitate it.
_DARKEST = 0.15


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
    def __init__(
        self, known: Microscope, part: Part, field: tuple[int, ...], found: Found, images: Any, saturation: Any
    ) -> None:
        self.known, self.part, self.first, self.images, self.saturation = known, part, found, images, saturation
        self.at, self.to_pixels = part.centre(field) * known.pixel_size, known.to_pixels(part.window)
        self.fineness = known.fineness()
        self.offsets = self.known.sines(found.pose, found.orientation, self.at) * self.to_pixels
        self.zero = np.array(part.window) // 2 - np.floor(self.offsets.min(axis=(0, 1)))

    def scan(self, start: Any) -> tuple[Any, Scan]:
        known, part, (pose, orientation) = self.known, self.part, (self.first.pose, self.first.orientation)
        mask = np.pad(np.zeros(part.shape, bool), part.margins, constant_values=True)
        scan = with_places(Scan(self.offsets[:, 0], centered=True, mask=mask, saturation=self.saturation), self.offsets)
        images = np.nan_to_num(self.images)
        bright = bright_images(images.mean(axis=(1, 2)), known)
        distances = np.where(known.brightness > 0, np.linalg.norm(self.offsets / self.to_pixels, axis=2), np.inf)
        inside = np.sum(known.brightness * (distances < known.na * pose.aperture), axis=1)
        amplitude = np.sqrt(
            images[bright].sum(axis=0).clip(0) / max(inside[bright].sum(), known.brightness[bright].max())
        )
        x = amplitude if start is None else amplitude.mean() * np.asarray(start.object)[part.pixels(self.fineness)]
        is_twin = start is not None and int(start.effects.get("LedArray.orientation", 0)) == orientation ^ 3
        x = x.conj() if is_twin else x
        x = x if start is None or np.mean(abs(x) > 0) > 0.9 else amplitude  # A checkpoint may not have come so far.
        spectrum = to_spectrum(x, self.zero, part, scan.object_shape(part.window))
        changed = [pose._replace(turn=pose.turn + 1e-3), pose._replace(lift=pose.lift + 1e-3)]
        changed += [pose._replace(offset=pose.offset + 1e-3 * way) for way in np.eye(2)]
        ways = np.stack(
            [known.sines(other, orientation, self.at) * self.to_pixels - self.offsets for other in changed], 2
        )
        lamps = Lamps(known.brightness, 1e3 * ways)
        if (lens := self.first.lens) is None:
            radii = known.na * pose.aperture * self.to_pixels
            lit = images[bright], self.offsets[bright] / radii, known.brightness[bright]
            lens = lens_of(part.window, radii).defocused(find_defocus(*lit, radii * part.shape / part.window))
        nearest = distances.min(axis=1) / (known.na * pose.aperture)
        means, light = images.mean(axis=(1, 2)).clip(1e-6 * images.max()), known.brightness.sum(axis=1)
        self.means, floors = means, np.quantile(images, _DARKEST, axis=(1, 2)).clip(1e-3 * means)
        stray = StrayLight(np.minimum(floors, 3 * np.median(floors / light) * light) / means, means)
        tile = Tile(lens, (lamps, stray), spectrum, nearest)
        return np.pad(self.images, [(0, 0), *part.margins]), with_instrument(scan, tile)

    def _zero(self, positions: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The index of zero frequency in a fit's object."""
        return np.mean(positions - offsets[:, 0], axis=0) + np.array(self.part.window) // 2

    def _cleaned(self, held: Any, offsets: np.ndarray) -> np.ndarray:
        """The spectrum, shrunk by the noise that the fit leaves in the images that cover each pixel."""
        shape, power = held.object.shape, abs2(held.probe[0])
        corners = np.round(offsets - offsets[0, 0] + held.positions[0]).astype(int).clip(0, shape)
        noise = held.residual_by_frame**2 * self.means * np.prod(self.part.window) / np.prod(self.part.shape)
        light, sums = self.known.brightness, np.zeros((3, *np.add(shape, power.shape)))
        for image, led in np.argwhere(light):
            patch = map(slice, corners[image, led], corners[image, led] + power.shape)
            sums[:, *patch] += np.multiply.outer([1, light[image, led], light[image, led] * noise[image]], power)
        count, dose, errors = sums[:, *map(slice, shape)]
        variance = _NOISE * light.shape[1] * errors / np.maximum(dose, 1e-6 * dose.max()) ** 2
        taper = np.interp(count / count.max(), _RIM, (0, 1)).astype(power.dtype)
        return without_noise(taper * held.object, (np.nan_to_num(variance) + 1e-20).astype(power.dtype))

    def _specimen(self, result: Any) -> tuple[Any, np.ndarray]:
        """With an amplitude of about 1 and no bowl or ramp, which puts the axis among the LEDs; and their sines."""
        offsets = self.offsets + result.effects["Lamps.moves"]
        zero = self._zero(result.positions, offsets)
        spectrum = self._cleaned(result, offsets)
        slopes = ramp_slopes(to_specimen(spectrum, zero, self.part, self.fineness))
        shift = slopes * self.fineness * np.array(self.part.window) / (2 * np.pi)
        x, known = to_specimen(spectrum, zero + shift, self.part, self.fineness), self.known
        sphere = np.pi * (known.pixel_size / self.fineness) ** 2 / (known.wavelength * known.height)
        x = fix_global_phase(x / bowl_in(x, 2 * self.fineness, 3 * sphere))
        return x / abs(x).mean(), (offsets - shift) / self.to_pixels

    def glance(self, x: np.ndarray, positions: np.ndarray) -> np.ndarray:
        return to_specimen(x, self._zero(positions, self.offsets), self.part, self.fineness)

    def _found(self, result: Any) -> tuple[Found, np.ndarray, np.ndarray]:
        """With the specimen, as the field is to have it, and the LEDs' sines."""
        x, sines = self._specimen(result)
        pose = pose_from(self.known, sines, self.first.orientation)
        pose = pose._replace(offset=pose.offset + self.at / self.known.height, aperture=self.first.pose.aperture)
        lens = lens_of(self.part.window, self.known.na * pose.aperture * self.to_pixels)
        lens = dataclasses.replace(lens, values=result.effects["Lens.values"])
        return dataclasses.replace(self.first, pose=pose, lens=lens), x, sines

    def keep(self, result: Any, mosaic: Mosaic) -> Found:
        """Add a finished tile to the field."""
        found, x, _ = self._found(jax.device_get(result))
        mosaic.add(self.part, x)
        return found

    def whole(self, result: Any, mosaic: Mosaic) -> dict[str, Any]:
        """The fields of the result so far."""
        result, known = jax.device_get(result), self.known
        found, x, sines = self._found(result)
        sines = sines + known.sines(found.pose, found.orientation) - known.sines(found.pose, found.orientation, self.at)
        pupil, orientation, effects = result.probe.conj(), found.orientation, dict(result.effects)
        x = mosaic.with_tile(self.part, x)
        verdict = _judge_sign(x, found, orientation, float(known.wavelength))
        if verdict.is_conjugate:
            x, verdict = x.conj(), SignVerdict()
            sines, orientation, effects["Lens.defocus"] = -sines, orientation ^ 3, -effects["Lens.defocus"]
            pupil = np.roll(result.probe[:, ::-1, ::-1], [1 - n % 2 for n in self.part.window], (1, 2))
        effects["LedArray.orientation"] = np.array(orientation)
        effects["LedArray.na"] = known.na * self.first.pose.aperture * effects["Lens.radius"]
        how = "exchanged" if orientation & 4 else "turned" if orientation == 3 else "mirrored"
        flag = f"--orientation {after(found.stated, orientation)}"
        words = (f"the LEDs' axes are {how} against the images' ({flag})",) * bool(orientation)
        doubts: dict[str, Any] = {}
        if verdict.warning and not result.status:
            doubts = {"status": np.int32(Status.AMBIGUOUS_SIGN), "_cause": verdict.warning}
        return doubts | {
            "object": x,
            "probe": pupil / abs(pupil).max(),
            "illumination": sines[:, 0] if sines.shape[1] == 1 else sines,
            "pixel_size": np.full(2, known.pixel_size / self.fineness),
            "wavelength": known.wavelength,
            "effects": effects,
            "choices": (*result.choices[1:], *words),
            "lit": None,
        }


def _judge_sign(x: np.ndarray, found: Found, orientation: int, wavelength: float) -> SignVerdict:
    """Turned by half, the LEDs give the conjugate specimen."""
    agreement = sign_of_matter(wavelength) * sign_by_absorption(x, x != 0)
    return verdict_on_orientation(agreement, after(found.stated, orientation), orientation == 0, found.by_flag)
