"""The images of an LED array, differentiably in the specimen, the pupil, and the LEDs' positions and brightness."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...errors import InputError
from ...model.checks import as_numbers, per_axis, require_finite
from ...model.pupil import soft_disc
from ...numerics.elementary import abs2, cis, complex_type, sqrt
from .geometry import Microscope


def images_of(microscope: Microscope, x: Any, pupil: Any, shape: Any) -> Float[Array, "images rows columns"]:
    """The specimen covers the field with finer pixels, and repeats beyond it. Clear glass gives 1 under one LED."""
    x = as_numbers("object", x)
    pupil = None if pupil is None else as_numbers("window", pupil)
    require_finite("object", x)
    if shape is None and pupil is None:
        raise InputError("an LED array needs the images' shape as 'frequencies', or a pupil of that shape")
    shape = per_axis("frequencies", pupil.shape[-2:] if shape is None else shape, 2)  # type: ignore[union-attr]
    upsampling = len(x) // shape[0] if x.ndim == 2 else 0
    if not upsampling or x.shape != tuple(upsampling * side for side in shape):
        raise InputError(f"'object' has shape {x.shape}, which is no whole multiple of the images' {shape}")
    if pupil is not None and pupil.shape not in (shape, (1, *shape)):
        raise InputError(f"'window' has shape {pupil.shape}, but the pupil must have the images' {shape}")
    if pupil is None:
        radii = microscope.na * microscope.to_pixels(shape)
        rows, columns = ((np.arange(side) - side // 2) / radii[axis] for axis, side in enumerate(shape))
        pupil = jnp.asarray(soft_disc(sqrt(rows[:, None] ** 2 + columns**2), 1 / radii.mean()))
    cycles = microscope.sines() * microscope.pixel_size / microscope.wavelength / upsampling
    return _images(x.astype(complex_type(x)), pupil.reshape(shape), cycles, microscope.brightness)


@jax.jit
def _images(x: Array, pupil: Array, cycles: Array, brightness: Array) -> Array:
    """The pupil's point-spread function is tilted in place of the light, which keeps the specimen periodic."""
    (rows, columns) = pupil.shape
    upsampling = len(x) // len(pupil)
    real = x.real.dtype
    wide = jnp.pad(
        pupil, [(n // 2 - m // 2, n - m - n // 2 + m // 2) for n, m in zip(x.shape, pupil.shape, strict=True)]
    )
    spread = jnp.fft.ifft2(jnp.fft.ifftshift(wide)).astype(x.dtype)
    spectrum = jnp.fft.fft2(x)
    lags = [np.fft.fftfreq(side, 1 / side).astype(real) for side in x.shape]

    def one(cycles: Array) -> Array:
        tilt = cis(2 * np.pi * cycles[0] * lags[0])[:, None] * cis(2 * np.pi * cycles[1] * lags[1])
        fine = abs2(jnp.fft.ifft2(spectrum * jnp.fft.fft2(spread * tilt)))
        return fine.reshape(rows, upsampling, columns, upsampling).mean(axis=(1, 3))

    each = jax.lax.map(jax.checkpoint(one), cycles.reshape(-1, 2).astype(real))
    return jnp.sum(brightness[..., None, None].astype(real) * each.reshape(*brightness.shape, rows, columns), axis=1)
