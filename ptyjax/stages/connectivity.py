"""Whether the data relate the phases of all bright parts of an object."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..numerics.arrays import Scalar
from ..numerics.elementary import abs2, epsilon_of
from .band import Shape, half_lags, shifter
from .inversion import Spectra

# Two pixels are linked when their product stands this far above the noise, in variance. A dark pixel that the noise
# has lit reaches about 1, and the brightest of the many in a gap of an image over 12.
_LINK = 40.0
# In very noisy data that would cut ordinary objects, so a link of this share of a typical one always holds.
_TYPICAL_SHARE = 0.015
PART = 0.01
"""A part counts when it holds this share of the light."""


def is_disconnected(x: Complex[Array, "*shape"], spectra: Spectra, noise: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether x falls into parts with no link between them. `noise` is the variance of a coefficient."""
    x, spectra = jax.lax.stop_gradient((x, spectra))
    power = abs2(x)
    strengths = abs2(spectra.transfer).mean(range(1, x.ndim + 1))
    typical = strengths[0] * power.mean() ** 2
    return falls_apart(power / power.mean(), strengths / strengths[0], noise / typical, spectra.window_shape)


@functools.partial(jax.jit, static_argnums=3)
def falls_apart(
    power: Float[Array, "*shape"], strengths: Float[Array, " lags"], noise: Scalar, window_shape: Shape
) -> Bool[Array, ""]:
    """The same on a cyclic grid of pixels, whose link is the product of their powers and their lag's strength.

    A typical pixel has a power of 1, and lag zero a strength of 1.
    """
    lags = half_lags(window_shape)
    # Even without noise, rounding leaves a little light in the dark.
    level = jnp.clip(_LINK * noise, epsilon_of(power) ** 0.75, _TYPICAL_SHARE)

    def hook(labels: Int[Array, "*shape"]) -> Int[Array, "*shape"]:
        """Point each pixel's label at the least label that it is linked to."""
        power_at = shifter(power, window_shape)
        label_at = shifter(labels, window_shape)

        def lower(least: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            for lag in (item[0], -item[0]):
                least = jnp.where(item[1] * power * power_at(lag) > level, jnp.minimum(least, label_at(lag)), least)
            return least, None

        least, _ = jax.lax.scan(lower, labels, (jnp.asarray(lags), strengths))
        parents = labels.ravel().at[labels].min(least)
        return jax.lax.while_loop(lambda p: jnp.any(p[p] != p), lambda p: p[p], parents).reshape(power.shape)

    own = jnp.arange(power.size, dtype=jnp.int32).reshape(power.shape)
    _, labels = jax.lax.while_loop(lambda s: jnp.any(s[0] != s[1]), lambda s: (s[1], hook(s[1])), (own - 1, own))
    intensity = jnp.zeros(power.size, power.dtype).at[labels].add(power)
    linked = jnp.zeros(power.size, jnp.int32).at[labels].add(1) > 1
    # A lone pixel counts only if it is bright enough to have been linked to its like.
    intensity = jnp.where(linked | (intensity**2 > level), intensity, 0)
    return intensity.sum() - intensity.max() > PART * intensity.sum()
