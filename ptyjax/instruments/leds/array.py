"""What an LED array tells the solvers: how its images become scans, and how their results become one."""

import functools
import itertools
import math
from collections.abc import Generator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...data.stack import Stack, in_chunks
from ...errors import InputError
from ...model.propagation import Shape
from ...model.scan import Scan
from ...numerics.arrays import Values, is_eager
from ...numerics.elementary import fill_gaps
from ...result.result import Result
from ...units import format_length
from ..instrument import Lines, Tile, TiledInstrument
from .discs import bright_images, find_pose
from .field import Mosaic, parts_of
from .geometry import Microscope, Pose, pose_from
from .simulation import images_of
from .tile_fit import Found, TileFit

# The pose is found from this many pixels at the middle of the field.
_CALIBRATED = 128
_FEWEST_PIXELS = 16


class LedArray(TiledInstrument):
    """A microscope, and what the reader knows of its LEDs' orientation."""

    microscope: Microscope
    may_turn: bool = eqx.field(static=True, default=True)
    """Unless a flag has settled the orientation."""
    orientation: int = eqx.field(static=True, default=0)
    """The one in which the LEDs were read."""

    def measure(self, x: ArrayLike, window: ArrayLike | None, shape: int | Shape | None) -> Float[Array, "..."]:
        return images_of(self.microscope, x, window, shape)

    def pose(self, images: Values | Stack) -> tuple[Pose, int]:
        """The array's pose and orientation, from the middle of the field."""
        middle = tuple(slice(max(side - _CALIBRATED, 0) // 2, (side + _CALIBRATED) // 2) for side in images.shape[1:])
        part = _cut(images, middle)
        return find_pose(
            np.asarray(fill_gaps(part, 2)) if np.isnan(part).any() else part,
            jax.device_get(self.microscope),
            self.may_turn,
        )

    def tiles(self, images: Values | Stack, scan: Scan, start: Result | None) -> Generator[Tile, Result, None]:
        """Each tile begins with the pupil and the pose of the one before."""
        self._require_solvable(images, start)
        known = jax.device_get(self.microscope)
        field = images.shape[1:]
        found = Found(*self.pose(images), lens=None, by_flag=not self.may_turn, stated=self.orientation)
        mosaic = Mosaic(field, known.upsampling())
        parts = parts_of(field)
        for _, row in itertools.groupby(parts, lambda part: part.corner[0]):
            strip = None
            for part in row:
                rows, columns = part.pixels()
                strip = _cut(images, (rows,)) if strip is None else strip
                fit = TileFit(known, part, field, found, strip[:, :, columns], jax.device_get(scan.saturation))
                result = yield Tile(*fit.scan(start), functools.partial(fit.whole, mosaic=mosaic), fit.specimen_in)
                if part != parts[-1]:
                    found = fit.keep(result, mosaic)

    def _require_solvable(self, images: Values | Stack, start: Result | None) -> None:
        if not is_eager(images, self.microscope):
            raise InputError(
                "an LED array is calibrated from its images, outside jax.jit, vmap and grad. For a gradient in the "
                "LEDs, differentiate steps of your own on `measure`"
            )
        known = jax.device_get(self.microscope)
        field = images.shape[1:]
        if min(field) < _FEWEST_PIXELS or 2 * known.na * known.pixel_size > 1.2 * known.wavelength:
            raise InputError(
                f"images of {field} pixels of {format_length(float(known.pixel_size))} cannot hold an aperture of "
                f"{float(known.na):g}: check --na, --magnification and --detector-pixel"
            )
        shape = tuple(known.upsampling() * side for side in field)
        if start is not None and (getattr(start, "illumination", None) is None or start.object.shape != shape):
            raise InputError("'start' is of another scan")

    def summary(self, result: Result | None = None) -> Lines:
        known = jax.device_get(self.microscope)
        said = f"{len(np.unique(known.leds[known.brightness > 0], axis=0))} LEDs, an aperture of {float(known.na):.3g}"
        if result is None:
            return [("array", f"{said}, {format_length(float(known.height))} from the specimen")]
        sines = np.asarray(result.illumination).reshape(known.leds.shape)
        effects = jax.device_get(result.effects)
        pose = pose_from(known, sines, int(effects["LedArray.orientation"]))
        rows, columns = (f"{1e3 * offset * known.height:+.2f}" for offset in pose.offset)
        position = f"({rows}, {columns}) mm off the axis, turned by {math.degrees(pose.turn):.1f}°"
        spread = np.std(effects["Lamps.logarithm"])
        height = f"{format_length(float(pose.lift * known.height))} away; the LEDs' brightness varies by {spread:.0%}"
        defocus = effects["Lens.defocus"] * known.wavelength / np.pi / effects["LedArray.na"] ** 2
        lens = f"aperture {effects['LedArray.na']:.4f}, defocus {format_length(float(defocus))}"
        return [
            ("array", f"{position}, {height}"),
            ("lens", f"{lens}, other aberrations of {effects['Lens.aberrations']:.2f} rad RMS"),
            ("haze", f"{np.median(effects['StrayLight.level']):.3g} counts of stray light in a typical image's pixel"),
        ]

    def chart(self, frames: Stack, means: Float[np.ndarray, " images"]) -> tuple[np.ndarray, np.ndarray, float]:
        """For a picture: each LED's sines, whether its image is bright, and the aperture."""
        known = jax.device_get(self.microscope)
        (pose, orientation) = self.pose(frames)
        used = known.brightness > 0
        bright = bright_images(means, known)
        return (
            known.sines(pose, orientation)[used],
            np.broadcast_to(bright[:, None], used.shape)[used],
            known.na * pose.aperture,
        )


def _cut(frames: Values | Stack, part: tuple[slice, ...]) -> np.ndarray:
    if isinstance(frames, Stack):
        return np.concatenate([chunk[:, *part].copy() for chunk in in_chunks(frames)])
    return np.asarray(frames)[:, *part]
