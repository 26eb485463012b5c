"""How a scan spreads the beam over the object."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..numerics.arrays import Scalar, Values, namespace
from ..numerics.elementary import abs2, fast_length
from .model import Model, exposures, model_on
from .propagation import Shape
from .scan import Scan

# A pixel counts as lit when it receives this share of the greatest dose.
_LIT_SHARE = 0.3
# A dimmer one is shown too if the frames hold this much information about it: the square of its signal over the noise.
_ENOUGH_INFORMATION = 40.0


def beams_of(model: Model) -> tuple[Float[Array, "frames beams axes"] | None, Float[Array, "frames beams"]]:
    """With all effects: the shift from each corner to the mean of its beam's shots, and their summed intensity."""
    exposure = exposures(model)[-1]
    frames, beams, axes = model.corners.shape
    intensities = jnp.reshape(exposure.amplitude, (frames, beams, -1)) ** 2
    if exposure.shift is None:
        return None, intensities.sum(axis=2)
    weights = (intensities + 1e-20) / (intensities + 1e-20).sum(axis=2, keepdims=True)
    shifts = jnp.sum(weights[..., None] * exposure.shift.reshape(frames, beams, -1, axes), axis=2)
    return shifts, intensities.sum(axis=2)


def dose_map(model: Model, weights: Float[Values, "#frames #beams"] | float = 1.0) -> Float[Array, "*shape"]:
    """The probe's intensity summed over the beams of all frames, each with its weight.

    A fraction of a pixel counts: at a sharp probe's rim it can double the dose, and steps would overshoot.
    """
    grid = model.shape if model.periodic else tuple(map(fast_length, model.shape))
    weights = jnp.broadcast_to(weights, model.corners.shape[:2]).astype(model.real_type)
    visits = _visits(model.corners, beams_of(model)[0], weights, grid)
    intensity = abs2(model.waves.probe).sum(axis=0)
    dose = jnp.fft.irfftn(jnp.fft.rfftn(visits) * jnp.fft.rfftn(intensity, grid), grid)
    return jnp.maximum(dose[*map(slice, model.shape)], 0)


def _visits(
    corners: Int[Values, "frames beams axes"],
    shifts: Float[Array, "frames beams axes"] | None,
    weights: Float[Array, "frames beams"],
    grid: Shape,
) -> Float[Array, "*grid"]:
    """The weight of the patches that begin at each pixel. One between pixels is shared among those around it."""
    if shifts is not None:
        around = np.indices([2] * len(grid), np.int32).reshape(len(grid), -1).T[:, None, None]
        fractions = jnp.clip(shifts, 0, 1)
        corners = (corners + around) % np.array(grid, np.int32)
        weights = weights * jnp.where(around, fractions, 1 - fractions).prod(axis=-1)
    # Spare rows all repeat one position, and on a GPU their additions would contend. So they fall outside.
    corners = jnp.where(weights[..., None] == 0, max(grid), corners)
    return jnp.zeros(grid, weights.dtype).at[*jnp.unstack(corners, axis=-1)].add(weights, mode="drop")


def scan_dose(probe: Complex[Values, "modes *window"], scan: Scan) -> Float[Array, "*shape"]:
    """The dose map of a scan as it is described."""
    clear = jnp.ones(scan.object_shape(probe.shape[1:]), jnp.result_type(probe, np.complex64))
    return dose_map(model_on(scan, clear, probe, probe.shape[1:]))


def lit_region(dose: Float[Values, "*shape"]) -> Bool[Values, "*shape"]:
    """The pixels that any scan determines about as well as its middle."""
    return dose >= _LIT_SHARE * dose.max()


def well_determined(dose: Float[Values, "*shape"], information: Scalar, least: float) -> Bool[Values, "*shape"]:
    """The lit region, and beyond it the pixels with enough signal, down to the share `least` of the greatest dose.

    `information` is that about a typical lit pixel.
    """
    xp = namespace(dose, information)
    needed = xp.mean(dose, where=lit_region(dose)) * _ENOUGH_INFORMATION / (information + 1e-30)
    return lit_region(dose) | (dose >= xp.maximum(needed, least * dose.max()))


def overlap(dose: Float[Values, "*shape"], probe: Complex[Values, "modes *window"], count: Scalar) -> Float[Values, ""]:
    """How many of `count` frames share a typical photon's pixel: 1 if no two overlap."""
    intensity = abs2(probe).sum(axis=0)
    return count * ((dose / dose.sum()) ** 2).sum() / ((intensity / intensity.sum()) ** 2).sum()


def probe_width(probe: Complex[Values, "modes *window"]) -> Float[Array, ""]:
    """The RMS distance of the probe's power from its centre, along one axis, in pixels."""
    power = abs2(probe).sum(axis=0) / abs2(probe).sum()
    pixels = jnp.indices(power.shape, power.dtype).reshape(power.ndim, -1)
    offsets = pixels - jnp.sum(power.ravel() * pixels, axis=1, keepdims=True)
    return jnp.sqrt(jnp.sum(power.ravel() * offsets**2) / power.ndim)
