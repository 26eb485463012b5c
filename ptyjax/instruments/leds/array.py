"""What an LED array tells the solvers: how its images become scans, and how their results become one."""

import functools
import math
from collections.abc import Generator, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...model.scan import Scan
from ...model.stack import Stack, in_chunks
from ...numerics.compiling import is_eager
from ...units import format_length
from ..instrument import Image, Instrument, Piece, Start, Wishes
from .discs import bright_images, find_pose
from .field import Mosaic, parts_of
from .geometry import Microscope, Pose, pose_from
from .simulation import images_of
from .tile_fit import Found, TileFit

# The pose is found from this many pixels at the middle of the field.
_CALIBRATED = 128
_FEWEST_PIXELS = 16


class LedArray(Instrument):
    microscope: Microscope
    may_turn: bool = eqx.field(static=True, default=True)
    """Unless a flag has settled the orientation."""
    orientation: int = eqx.field(static=True, default=0)
    """The one in which the LEDs were read."""
    has_pieces = True

    def starts(self, probe: Any, setting: Any) -> Iterator[list[Start]]:
        raise InputError("the images of an LED array need the default solver")

    def wishes(self, setting: Any, window: tuple[int, ...], asked: Mapping[str, Any]) -> Wishes:
        return Wishes()

    def gauge(self, image: Image, given: Any) -> Any:
        return image.fit

    def simulate(self, x: Any, pupil: Any, shape: Any) -> Any:
        return images_of(self.microscope, x, pupil, shape)

    def pose(self, frames: Any) -> tuple[Pose, int]:
        middle = tuple(slice(max(side - _CALIBRATED, 0) // 2, (side + _CALIBRATED) // 2) for side in frames.shape[1:])
        return find_pose(_cut(frames, middle), jax.device_get(self.microscope), self.may_turn)

    def pieces(self, frames: Any, scan: Scan, start: Any) -> Generator[Piece, Any, None]:
        if not is_eager(frames, self.microscope):
            raise InputError(
                "an LED array is calibrated from its images, outside jax.jit, vmap and grad. For a gradient in the "
                "LEDs, differentiate steps of your own on `measure`"
            )
        known, field = jax.device_get(self.microscope), frames.shape[1:]
        if min(field) < _FEWEST_PIXELS or 2 * known.na * known.pixel_size > 1.2 * known.wavelength:
            raise InputError(
                f"images of {field} pixels of {format_length(float(known.pixel_size))} cannot hold an aperture of "
                f"{float(known.na):g}: check --na, --magnification and --detector-pixel"
            )
        fineness = known.fineness()
        if start is not None and (
            getattr(start, "illumination", None) is None or start.object.shape != tuple(fineness * n for n in field)
        ):
            raise InputError("'start' is of another scan")
        (pose, orientation), mosaic = self.pose(frames), Mosaic(field, fineness)
        found, strip = Found(pose, orientation, None, not self.may_turn, self.orientation), None
        for part in (parts := parts_of(field)):
            if strip is None or strip[0] != part.corner[0]:
                strip = part.corner[0], _cut(frames, part.pixels()[:1])
            fit = TileFit(known, part, field, found, strip[1][:, :, part.pixels()[1]], scan.saturation)
            result = yield Piece(*fit.scan(start), functools.partial(fit.whole, mosaic=mosaic), fit.glance)
            if part != parts[-1]:
                found = fit.keep(result, mosaic)

    def lines(self, result: Any = None) -> list[tuple[str, str]]:
        known = jax.device_get(self.microscope)
        said = f"{len(np.unique(known.leds[known.brightness > 0], axis=0))} LEDs, an aperture of {float(known.na):.3g}"
        if result is None:
            return [("array", f"{said}, {format_length(float(known.height))} from the specimen")]
        sines, effects = np.asarray(result.illumination).reshape(known.leds.shape), jax.device_get(result.effects)
        pose = pose_from(known, sines, int(effects["LedArray.orientation"]))
        rows, columns = (f"{1e3 * offset * known.height:+.2f}" for offset in pose.offset)
        place = f"({rows}, {columns}) mm aside, turned by {math.degrees(pose.turn):.1f}°"
        spread = np.std(effects["Lamps.logarithm"])
        height = f"{format_length(float(pose.lift * known.height))} away; the LEDs' brightness varies by {spread:.0%}"
        defocus = effects["Lens.defocus"] * known.wavelength / np.pi / effects["LedArray.na"] ** 2
        lens = f"aperture {effects['LedArray.na']:.4f}, defocus {format_length(float(defocus))}"
        return [
            ("array", f"{place}, {height}"),
            ("lens", f"{lens}, other aberrations of {effects['Lens.aberrations']:.2f} rad RMS"),
            ("stray", f"{np.median(effects['StrayLight.level']):.3g} counts in a typical image's pixel"),
        ]

    def chart(self, frames: Stack, means: Float[np.ndarray, " images"]) -> tuple[np.ndarray, np.ndarray, float]:
        known, (pose, orientation) = jax.device_get(self.microscope), self.pose(frames)
        used, bright = known.brightness > 0, bright_images(means, known)
        return (
            known.sines(pose, orientation)[used],
            np.broadcast_to(bright[:, None], used.shape)[used],
            known.na * pose.aperture,
        )


def _cut(frames: Any, part: tuple[slice, ...]) -> Any:
    if isinstance(frames, Stack):
        return np.concatenate([chunk[:, *part].copy() for chunk in in_chunks(frames)])
    return jax.device_get(frames)[:, *part]
