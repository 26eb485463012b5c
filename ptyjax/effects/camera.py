"""The images of an LED array, once its fit has ended."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect
from ..model.exposure import Exposure
from ..numerics.arrays import Values, namespace
from .lens import PIXEL_BLUR


class Camera(Effect):
    """Each LED's brightness, the stray light, and the camera's field, which is the middle of the window."""

    amplitude: Float[Values, "frames lit"]
    haze: Float[Values, " frames"]
    pattern: Float[Values, "rows columns"]
    """Of the stray light, with the field's middle first."""

    per_frame = ("amplitude", "haze")

    def on_exposure(self, exposure: Exposure) -> Exposure:
        exposure = exposure._replace(amplitude=exposure.amplitude * self.amplitude, haze=self.haze)
        return exposure.plus(background=self.pattern, blur=PIXEL_BLUR.astype(self.haze.dtype))

    def on_frames(self, frames: Float[Array, "frames *window"]) -> Float[Array, "frames rows columns"]:
        return jnp.asarray(middle_of(frames, self.pattern.shape))


def middle_of(
    images: Float[Values, "*stack rows columns"], shape: tuple[int, ...]
) -> Float[Values, "*stack height width"]:
    """Crop images whose middle is first, as zero frequency is."""
    fft = namespace(images).fft
    sides = zip(images.shape[-2:], shape, strict=True)
    inner = (slice((whole - side) // 2, (whole - side) // 2 + side) for whole, side in sides)
    return fft.ifftshift(fft.fftshift(images, (-2, -1))[..., *inner], (-2, -1))
