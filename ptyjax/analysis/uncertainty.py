"""The uncertainty of the phase, by a parametric bootstrap: the result's frames get new noise, and are fitted again."""

import jax
import numpy as np
import scipy
from jaxtyping import Array, ArrayLike, Complex, Float

from ..data.stack import Stack, as_stack, sample_of
from ..diagnostics.survey import survey
from ..errors import InputError
from ..model.checks import per_axis
from ..model.coverage import dose_map
from ..model.misfit import require_counts_of
from ..model.model import Model, masked, placed
from ..optimize.fit import fit
from ..result.result import Result

# The variance of a phase of which nothing is known.
_UNKNOWN = np.pi**2 / 3
# A pixel's few samples are pooled with those within about this many pixels.
_POOLED = 1.5
# The refits end where the default solver does.
_TOLERANCE = 1.5e-4
# Above this many photons, Poisson's noise is Gaussian.
_MANY_PHOTONS = 1e9


def uncertainty(
    counts: Float[ArrayLike, "frames *detector"] | Stack, result: Result, *, refits: int = 6, seed: int = 0
) -> Float[Array, "*shape"]:
    """The standard deviation that noise gives the phase of each pixel of `result.object`, in radians.

    The phase is taken against its mean over the lit pixels. Where nothing is known of it, the figure is π / √3.

    Only the object is fitted again, with no prior. So the figure leaves out the errors of a refined probe, of refined
    positions and of the model itself, and the ramp of the phase that a refined probe leaves open. Where a prior has
    smoothed the image, its fine detail has less noise than this, and a bias in place of it.

    Args:
        counts: Those that the result was fitted to.
        refits: How many fits are made. With n, the map's own error is about 1 / √(2n) in its smooth parts.
        seed: Of the noise.
    """
    if result.illumination is not None:
        raise InputError("the uncertainty of an LED array's result cannot be measured")
    per_axis("refits", refits, 1)
    model = result.model
    counts = counts if isinstance(counts, Stack) else np.asarray(counts)
    require_counts_of(model, counts.shape)
    frames = as_stack(counts if isinstance(counts, Stack) else counts.reshape(-1, *model.detector))
    model = model.replace(is_grid=False)
    gain, read_noise = _noise_of(result, model, frames)
    x = np.asarray(result.object)
    lit = np.ones(x.shape, bool) if result.lit is None else np.asarray(result.lit)

    variance = np.zeros(x.shape)
    for number in range(refits):
        resampled = _resampled(model, frames, gain, read_noise, (seed, number))
        refitted, _ = fit(lambda own: model.replace(object=own), model.object, resampled, tolerance=_TOLERANCE)
        change = np.asarray(refitted).reshape(-1, *x.shape).prod(axis=0) * x.conj()
        variance += np.angle(change * change[lit].sum().conj()) ** 2 / refits

    # A fit hardly moves the pixels that are hardly lit. Their own photons set a bound, which also guides the pooling.
    least = _least_variance(model, x, gain, read_noise)
    pooled = least * scipy.ndimage.gaussian_filter(variance / least, _POOLED)
    return jax.device_put(np.sqrt(np.clip(pooled, least, _UNKNOWN)).astype(x.real.dtype))


def _noise_of(result: Result, model: Model, frames: Stack) -> tuple[float, float]:
    """The gain and the read noise. Where single photons show in the counts, they say more than the fit."""
    if result.gain is None or result.read_noise is None:
        return 0.0, float(result.noise)
    seen = survey(masked(frames[sample_of(frames.shape)].astype(model.real_type), model))
    is_counted = seen.read_noise == 0 and seen.photon > result.gain / 2
    return (float(seen.photon), 0.0) if is_counted else (float(result.gain), float(result.read_noise))


def _resampled(model: Model, frames: Stack, gain: float, read_noise: float, seed: tuple[int, int]) -> Stack:
    """The model's frames with noise, and with the gaps of the measured ones. They are made as they are read."""

    def noisy(number: int, expected: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng([*seed, number])
        if expected.max() < _MANY_PHOTONS * gain:
            expected = gain * rng.poisson(expected / gain)
        return expected + read_noise * rng.standard_normal(expected.shape, np.float32) if read_noise else expected

    def read(numbers: np.ndarray) -> np.ndarray:
        expected = np.asarray(model.frames(numbers)).clip(0)
        counts = np.stack(list(map(noisy, numbers.tolist(), expected)))
        is_left_out = ~expected.any(axis=tuple(range(1, expected.ndim)), keepdims=True)
        return np.where(np.isnan(frames.read(numbers)) | is_left_out, np.nan, counts).astype(model.real_type)

    return Stack(read, frames.shape, model.real_type)


def _least_variance(model: Model, x: Complex[np.ndarray, "*shape"], gain: float, read_noise: float) -> np.ndarray:
    """N photons give a phase to no better than 1 / 4N, even if all else is known. Read noise only adds to that."""
    counts = np.asarray(jax.jit(dose_map)(placed(model)), float) * abs(x) ** 2
    brightest_pixel = np.sum(abs(np.asarray(model.probe, complex)) ** 2) * abs(x).max() ** 2
    per_count = gain + read_noise**2 / brightest_pixel
    return np.clip(per_count / (4 * counts + 1e-300), 1e-30, _UNKNOWN)
