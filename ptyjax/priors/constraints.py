"""Priors that allow only some objects."""

import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..model.prior import Prior
from ..numerics.elementary import abs2, phasor


class PhaseOnly(Prior):
    """The object absorbs nothing: its amplitude is the same everywhere."""

    def on_object(self, x: Complex[Array, "slices *shape"]) -> Complex[Array, "slices *shape"]:
        return phasor(x)


class NonNegativePhase(Prior):
    """The object only advances the phase, as atoms do to electrons, and by less than three quarters of a turn."""

    def on_object(self, x: Complex[Array, "slices *shape"]) -> Complex[Array, "slices *shape"]:
        return jnp.where((x.imag < 0) & (x.real > 0), jnp.sqrt(abs2(x)), x)
