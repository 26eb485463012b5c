"""What is known of the object or the probe before any frame is seen."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..errors import InputError
from ..model.checks import fails
from ..model.effect import Effect, Light, Setting, Waves
from ..numerics.elementary import abs2, cyclic_centre, norm, phasor

Penalty = Callable[[Complex[Array, "*shape"], Complex[Array, "modes *window"]], Float[Array, ""]]

# Total variation treats smaller steps than this as smoothness does, which gives it a slope everywhere.
_SMALL_STEP = 0.01
# In pixels, and for the power as a share.
_GAUGE_LEEWAY = 0.001
# For a step between pixels.
_RIM_LEEWAY = 0.3


class Prior(Effect):
    """An effect with nothing to fit."""

    held = ("weight", "function")

    def on_report(self, waves: Waves) -> str:
        return f"{type(self).__name__} prior"


class OwnPrior(Prior):
    """A user's function of the object, or of each of its slices, and of the probe with unit norm."""

    function: Penalty
    scanned: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())

    def on_prepare(self, setting: Setting) -> "OwnPrior":
        return OwnPrior(self.function, tuple((part.start, part.stop) for part in setting.scanned))

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        x = waves.object[:, *(slice(*ends) for ends in self.scanned)]
        values = jax.vmap(self.function, (0, None))(x, waves.probe / norm(waves.probe))
        if jnp.shape(values) != waves.object.shape[:1] or jnp.iscomplexobj(values):
            raise InputError("a function in 'priors' must return one real number")
        return values.sum()

    def on_report(self, waves: Waves) -> str:
        return "own prior"


class _OnSteps(Prior):
    weight: Float[ArrayLike, ""]

    def __check_init__(self) -> None:
        if np.ndim(self.weight) or fails(self.weight, lambda weight: 0 <= weight < np.inf):
            raise InputError(f"'weight' must be one finite number, from 0 up, not {self.weight}")


def squared_steps(x: Complex[Array, "slices *shape"]) -> Float[Array, "slices *shape"]:
    """|∇x|², from the differences to the next pixel along each axis."""
    ahead = [jnp.diff(x, axis=a, append=jax.lax.slice_in_dim(x, -1, None, axis=a)) for a in range(1, x.ndim)]
    return jax.tree.reduce(jnp.add, [abs2(step) for step in ahead])


class Smoothness(_OnSteps):
    """The prior exp(−weight · Σ |∇x|²), for an object whose amplitude is about 1. It damps fine noise."""

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return squared_steps(waves.object).sum() * self.weight


class TotalVariation(_OnSteps):
    """The prior exp(−weight · Σ |∇x|), for an object whose amplitude is about 1. It damps noise and keeps edges."""

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        return jnp.sum(jnp.sqrt(squared_steps(waves.object) + _SMALL_STEP**2) - _SMALL_STEP) * self.weight


class Anchor(Prior):
    """What a fit needs in order to converge, and so to have a derivative, where the frames say next to nothing.

    For the sake of the dim rim, it takes the object as smooth. With a probe that is refined, it holds the gauge as it
    was when the fit last settled: the probe's power, place and direction.
    """

    gauge: Float[Any, " n"] = None
    held = ("gauge",)  # type: ignore[assignment]

    def on_prepare(self, setting: Setting) -> "Anchor":
        return Anchor(np.zeros(1 + 2 * setting.mean.ndim))

    def on_settle(self, waves: Waves, light: Light) -> tuple["Anchor", Waves]:
        return Anchor(_gauge(waves.probe)), waves

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        on_probe = (_gauge(waves.probe) - self.gauge) ** 2
        # The probe's power keeps this the same, whatever share of a common factor the object has.
        on_object = squared_steps(waves.object).sum() * abs2(waves.probe).sum(axis=0).mean()
        return (on_object / _RIM_LEEWAY**2 + on_probe.sum() / _GAUGE_LEEWAY**2) / 2

    def on_report(self, waves: Waves) -> str:
        return ""


def _gauge(probe: Complex[Array, "modes *window"]) -> Float[Array, " n"]:
    total, axes = abs2(probe).sum(), range(1, probe.ndim)
    places = cyclic_centre(abs2(probe).sum(axis=0)) % 1 * np.array(probe.shape[1:], total.dtype)
    directions = [probe.shape[a] / (2 * np.pi) * (jnp.conj(probe) * jnp.roll(probe, -1, a)).imag.sum() for a in axes]
    return jnp.stack([jnp.log(total), *places, *(value / total for value in directions)])


class PhaseOnly(Prior):
    """The object absorbs nothing: its amplitude is the same everywhere."""

    def on_object(self, x: Complex[Array, "slices *shape"]) -> Complex[Array, "slices *shape"]:
        return phasor(x)


class NonNegativePhase(Prior):
    """The object only advances the phase, as atoms do to electrons, and by less than three quarters of a turn."""

    def on_object(self, x: Complex[Array, "slices *shape"]) -> Complex[Array, "slices *shape"]:
        return jnp.where((x.imag < 0) & (x.real > 0), jnp.sqrt(abs2(x)), x)
