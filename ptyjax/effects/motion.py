"""A stage that moves on during each exposure, as in a fly scan."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import FarField, shift_ramp
from .modes import Modes

# Gauss and Legendre's three moments of an exposure, counted from its middle, and their weights.
_MOMENTS, _WEIGHTS = np.array([-1, 0, 1]) * 0.15**0.5, np.array([5, 8, 5]) / 18
_FIRST_SHARE = 0.6


class Motion(Effect):
    """During an exposure the beam covers a fitted share of the way from one position to the next."""

    share: Float[Array, ""] = None  # type: ignore[assignment]
    travel: Float[Array, "frames axes"] = None  # type: ignore[assignment]
    per_frame, held, _order = ("travel",), ("travel",), Order.STATES
    _stiffness = 1e-3

    def on_probe(self, probes: Complex[Array, "frames modes *window"]) -> Complex[Array, "frames states *window"]:
        axes = range(2, probes.ndim)
        spectra = jnp.fft.fftn(probes, axes=axes)
        ramp = shift_ramp(self.share * float(_MOMENTS[-1]) * self.travel, probes.shape[2:])
        ends = jnp.fft.ifftn(jnp.concatenate([spectra * ramp, spectra * jnp.conj(ramp)], axis=1), axes=axes)
        return jnp.concatenate([float(_WEIGHTS[0]) ** 0.5 * ends, float(_WEIGHTS[1]) ** 0.5 * probes], axis=1)

    def _sized(self, setting: Setting) -> "Motion":
        positions = jnp.asarray(setting.scan.positions, setting.unit.dtype)
        # At the end of a line, the step that is like the one beyond it is the one along the line.
        steps = [jnp.roll(positions, -n - 1, 0) - jnp.roll(positions, -n, 0) for n in (-2, -1, 0, 1)]
        behind, ahead = (jnp.sum((steps[n] - steps[n + 1]) ** 2, axis=1, keepdims=True) for n in (0, 2))
        return Motion(jnp.asarray(_FIRST_SHARE, positions.dtype), jnp.where(ahead <= behind, steps[2], steps[1]))

    def _is_worth_trying(self, waves: Waves, setting: Setting) -> bool:
        """The frames must have been taken along a path."""
        steps = np.diff(np.asarray(setting.scan.positions), axis=0)
        turns = np.linalg.norm(np.diff(steps, axis=0), axis=1) > 0.7 * np.linalg.norm(steps[1:], axis=1)
        return isinstance(setting.scan.propagator, FarField) and 2 * turns.sum() < len(turns)

    def _scout(self, waves: Waves) -> Effect:
        return Modes(len(waves.probe) + 1)

    def _words(self, waves: Waves) -> str:
        return f"motion over {abs(float(self.share)):.0%} of a step"
