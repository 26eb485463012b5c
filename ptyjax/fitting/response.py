"""How strongly the frames respond to a wave in the object's phase."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics.elementary import cis, divide
from .estimate import Geometry, Unknowns, extended, local_unknowns, predict
from .frames import Batch
from .likelihood import Likelihood

# The response is sampled at this many frequencies, with waves of this height in radians.
_SAMPLES = 10
_WAVE_HEIGHT = 0.1
# No wave counts as more than 100 times softer than a single pixel.
_LEAST_RESPONSE = 1e-4


def phase_softness(
    unknowns: Unknowns, geometry: Geometry, likelihood: Likelihood, longest: int
) -> Callable[[Array], Array]:
    """A function from a squared frequency to how much further a phase wave can go than a pixel, for the same misfit.

    It is measured on a few frames of the estimate itself, so it holds for any probe, propagator and likelihood.
    """
    window_shape, dtype = unknowns.probe.shape[1:], unknowns.background.dtype
    axes = len(window_shape)
    index = jnp.linspace(0, len(geometry.corners) - 1, 2 * axes + 2).astype(int)[1:-1]
    local = local_unknowns(extended(unknowns, geometry), geometry, index)
    # A cosine and a sine along each axis, one on each of the frames.
    offsets = np.repeat((np.indices(window_shape).T - (np.array(window_shape) - 1) / 2).T, 2, axis=0).astype(dtype)
    quarter = np.tile([0, np.pi / 2], axes).reshape(-1, *[1] * axes).astype(dtype)
    frequencies = np.geomspace(min(0.5 / longest, 0.1), 0.35, _SAMPLES).astype(dtype)

    def expose(wave: Array) -> Array:
        phase = wave[0] * 2**0.5 * jnp.sin(2 * np.pi * wave[1] * offsets + quarter)
        return predict(local._replace(object=local.object * cis(phase)), geometry)

    frames = jax.lax.map(expose, np.array([(0, 0), *((_WAVE_HEIGHT, k) for k in frequencies)], dtype))
    plain = Batch(frames[0], jnp.ones_like(frames[0]), index)
    response = jax.lax.cummax(jax.lax.map(lambda changed: likelihood.value_and_slope(changed, plain)[0], frames[1:]))
    softness = -jnp.log(jnp.maximum(divide(response, response[-1]), _LEAST_RESPONSE)) / 2
    return lambda squared: jnp.exp(jnp.interp(jnp.log(squared + 1e-30) / 2, np.log(frequencies), softness))
