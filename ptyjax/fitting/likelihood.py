"""How predicted frames are compared with measured ones."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .frames import Batch


class Likelihood(eqx.Module):
    """Σ (√(model + offset) − √(counts + offset))², which is close to the Poisson likelihood and far less stiff."""

    offset: Float[Array, ""]

    def value_and_slope(
        self, model: Float[Array, "batch *detector"], batch: Batch
    ) -> tuple[Float[Array, ""], Float[Array, "batch *detector"]]:
        """The misfit, and its derivative in each predicted pixel."""
        predicted, measured = jnp.sqrt(model + self.offset), jnp.sqrt(jnp.maximum(batch.counts + self.offset, 0))
        difference = batch.weight * (predicted - measured)
        return jnp.sum(difference**2), difference / predicted
