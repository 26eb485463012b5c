"""Random objects for simulations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PRNGKeyArray

from ..numerics.elementary import cis, divide, filtered, squared_frequency
from .checks import per_axis


def random_object(key: PRNGKeyArray, shape: int | tuple[int, ...]) -> Complex[Array, "*shape"]:
    """The paper's object: independent complex normal pixels of unit variance."""
    return jax.random.normal(key, per_axis("shape", shape, np.size(shape)), complex)


def random_specimen(
    key: PRNGKeyArray, shape: int | tuple[int, ...], phase_range: float = 1.0
) -> Complex[Array, "*shape"]:
    """An object like a real sample: islands on an uneven film, whose phase spans `phase_range` radians."""
    shape = per_axis("shape", shape, np.size(shape))
    squared = squared_frequency(shape, float)

    def landscape(key: PRNGKeyArray, width: float) -> Array:
        heights = filtered(jax.random.normal(key, shape), jnp.exp(-2 * np.pi**2 * width**2 * squared))
        return divide(heights - heights.mean(), heights.std())

    film, islands, grain = map(landscape, jax.random.split(key, 3), (max(shape) / 10, max(shape) / 32, 2.0))
    islands = filtered(1.0 * (islands > 0.4), jnp.exp(-2 * np.pi**2 * 1.5**2 * squared))
    thickness = film + 1.4 * islands + 0.03 * grain
    thickness = divide(thickness - thickness.min(), jnp.ptp(thickness))
    return jnp.exp(-0.1 - 0.3 * islands + 0.04 * grain) * cis(phase_range * thickness)
