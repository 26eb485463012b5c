"""The error that the default solver will leave, from the information in the frames and the solver's own prior."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..numerics.elementary import abs2, frequency_grid, sqrt
from .experiment import Experiment
from .information import frequencies, information
from .specimens import RINGS, Ensemble

# The share of all frequencies that lies in each ring. Beyond one half only the corners are left.
_AREAS = 2 * RINGS * np.gradient(RINGS) * (np.pi - 4 * np.arccos(np.minimum(0.5 / RINGS, 1)))
# The information that is assumed where it matters little: a third of the most.
_TYPICAL = 0.3
# A specimen is finer than any pixel, whose value is then uncertain by what a blur of a quarter pixel would change.
_PIXEL_ERROR = 2 * (np.pi / 4 * RINGS) ** 2
# About this share of the information is in the bright field.
_BRIGHT = 0.55
# Without priors: the error that a beam as wide as its window leaves, since a detector's pixels average its fringes;
_BY_CROWDING = 0.038
# and the error where no frames overlap, which falls by 1 / e for this many more on a pixel.
_BY_GAPS = 0.8
_GAPS_CLOSE = 0.21
_CURVATURE = (2 * np.sin(np.pi * np.minimum(RINGS, 0.5))) ** 4


class Forecast(NamedTuple):
    """For the phase. Each spectrum has a value for each of `RINGS`."""

    error: Float[Array, ""]
    """The RMS error in the band, over the specimen's own RMS there."""
    information: Float[Array, " rings"]
    """Over the most that any measurement can have."""
    transfer: Float[Array, " rings"]
    """The share of the specimen that comes through."""
    noise: Float[Array, " rings"]


def band_pass(radii: Float[Array, "*points"], band: Float[Array, " 2"]) -> Float[Array, "*points"]:
    """The difference of two Gaussians, whose widths are in pixels."""
    return jnp.exp(-2 * (np.pi * band[0] * radii) ** 2) - jnp.exp(-2 * (np.pi * band[1] * radii) ** 2)


@jax.jit
def predict(experiment: Experiment, specimen: Ensemble, band: Float[Array, " 2"]) -> Forecast:
    """Differentiable in all that a design may vary."""
    dose = experiment.dose * experiment.pixel_size * experiment.pixel_size / _edge_loss(experiment)
    power = specimen.power[0]
    q = frequencies(experiment.detector)
    prior = _prior(power, dose) if experiment.voltage is not None else 0 * power
    found = information(experiment, specimen, dose, _wave_variance(experiment, 1 / (4 * dose * _TYPICAL + 1 / power)))
    radii = np.linalg.norm(q, axis=1)
    # Below the window's lowest frequency, only the deflection of the whole beam is left.
    shares = np.minimum(RINGS / radii[0], 1) ** 2 / jnp.interp(RINGS, radii, 1 / (found + 1e-7))
    contrast = jnp.interp(RINGS, radii, _fringe_contrast(experiment))
    data = 4 * dose * shares * contrast**2 / (1 + 1 / _overlap(experiment))
    transfer = data / (data + prior) * contrast
    noise = data / (data + prior) ** 2
    weights = _AREAS * band_pass(jnp.asarray(RINGS), band) ** 2
    missed = (1 - transfer) ** 2 + _PIXEL_ERROR**2 + _taken_by_the_probe(experiment) + _left_without_priors(experiment)
    return Forecast(
        sqrt(jnp.sum(weights * (noise + missed * power)) / jnp.sum(weights * power)), shares, transfer, noise
    )


def _edge_loss(experiment: Experiment) -> Float[Array, ""]:
    """The factor on the noise's variance at the scan's edge.

    A wide beam spends some of its dose outside, and what it meets there is unknown too, which costs as much again.
    """
    intensity = abs2(experiment.probe())
    half = (experiment.field + experiment.step) / experiment.pixel_size / 2
    offsets_from_middle = np.linspace(0.02, 0.98, 25)[:, None] * (experiment.field / experiment.pixel_size / 2)
    loss = jnp.ones(())
    for axis, side in enumerate(experiment.detector):
        offsets = offsets_from_middle - (np.arange(side) - side // 2)
        inside = jax.nn.sigmoid(2 * (half - offsets)) * jax.nn.sigmoid(2 * (half + offsets))
        loss *= jnp.mean(1 / jnp.sum(inside * intensity.sum(axis=1 - axis), axis=1))
    return loss**2


def _overlap(experiment: Experiment) -> Float[Array, ""]:
    """How many frames share a pixel. The information is that of the mean frame, and few frames fall short of it."""
    return (experiment.pixel_size / experiment.step) ** 2 / jnp.sum(abs2(experiment.probe()) ** 2)


def _prior(power: Float[Array, " rings"], dose: Float[Array, ""]) -> Float[Array, " rings"]:
    """The precision of the prior on the curvature, with the weight at which a fit's own rule settles."""

    def update(_: Array, weight: Array) -> Array:
        kept = 2 * dose / (2 * dose + weight * _CURVATURE)
        return jnp.sum(_AREAS * kept) / jnp.sum(_AREAS * _CURVATURE * kept**2 * (power + 1 / (2 * dose)))

    return _CURVATURE * jax.lax.fori_loop(0, 12, update, dose / 10)


def _wave_variance(experiment: Experiment, variance: Float[Array, " rings"]) -> Float[Array, "rows columns"]:
    """The variance of the wave on the detector, for an object with this spectrum of errors."""
    rows, columns = frequency_grid(experiment.detector, float)
    spectrum = jnp.interp(jnp.hypot(rows, columns), RINGS, variance) / np.prod(experiment.detector)
    beam = abs2(jnp.fft.fft2(experiment.probe(), norm="ortho"))
    return jnp.abs(jnp.fft.ifft2(jnp.fft.fft2(spectrum) * jnp.fft.fft2(beam)).real)


def _fringe_contrast(experiment: Experiment) -> Float[Array, " frequencies"]:
    """Two rays that meet the specimen far apart give fine fringes, which a detector's pixel partly averages away."""
    (rays, share) = experiment._rays()
    shape = np.array(experiment.detector)

    def at(offset: Array) -> Array:
        apart = (rays - jnp.roll(rays, offset, (1, 2))) / shape[:, None, None]
        both = sqrt(share * jnp.roll(share, offset, (0, 1)) + 1e-20)
        return 1 - _BRIGHT * jnp.sum(both * (1 - jnp.exp(-(np.pi**2) / 6 * jnp.sum(apart**2, axis=0))))

    return jax.lax.map(at, np.round(frequencies(experiment.detector) * shape).astype(int))


def _taken_by_the_probe(experiment: Experiment) -> Float[Array, " rings"]:
    """What repeats with a raster could as well be in the unknown probe. That is one frequency in as many as frames.

    An electron probe is an aperture with a smooth phase, and can take only the frequencies beyond the raster's own.
    """
    beyond = jax.nn.sigmoid(6 * jnp.log(RINGS * (experiment.step / experiment.pixel_size) / 0.6))
    return (
        (not experiment.spiral)
        * (1.0 if experiment.voltage is None else beyond)
        * (experiment.step / experiment.field) ** 2
    )


def _left_without_priors(experiment: Experiment) -> Float[Array, ""]:
    """The share of the specimen's power that no dose recovers, for light and X-rays."""
    by_gaps = _BY_GAPS * jnp.exp(-_overlap(experiment) / _GAPS_CLOSE)
    return (experiment.voltage is None) * (by_gaps**2 + (_BY_CROWDING * experiment._crowding()) ** 2)
