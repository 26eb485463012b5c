"""A stage that is not where it says."""

import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..numerics.elementary import divide, sqrt

# A step that leaves the lines' direction by this share of a usual step begins a new line.
_NEW_LINE = 0.5


class Positions(Effect):
    """A correction of each position, in pixels. A result's `positions` include it.

    Each frame moves by itself, and all move together by a few patterns, which thereby converge much faster.
    """

    own: Float[Array, "frames axes"] = None  # type: ignore[assignment]
    common: Float[Array, "patterns axes"] = None  # type: ignore[assignment]
    patterns: Float[Array, "frames patterns"] = None  # type: ignore[assignment]
    per_frame, held, _order = ("own", "patterns"), ("patterns",), Order.STAGE
    _may_idle = _waits = True

    def _shifts(self) -> Float[Array, "frames axes"]:
        return self.own + jnp.sum(self.patterns[:, :, None] * self.common, axis=1)

    def _sized(self, setting: Setting) -> "Positions":
        positions = jnp.asarray(setting.scan.positions, setting.unit.dtype)
        patterns = _patterns(positions)
        return Positions(0 * positions, jnp.zeros((patterns.shape[1], positions.shape[1]), positions.dtype), patterns)

    def _words(self, waves: Waves) -> str:
        return "positions refined"

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {"Positions.corrections": self._shifts()}

    def _resumed(self, entries: Mapping[str, Array], setting: Setting) -> "Positions | None":
        found = entries.get("Positions.corrections")
        return None if found is None else dataclasses.replace(self, own=found.astype(self.own.dtype))


def _patterns(positions: Float[Array, "frames axes"]) -> Float[Array, "frames patterns"]:
    """Orthogonal: each coordinate, for a scale and a turn; time, for a drift; every other line, for a lag."""
    steps = jnp.diff(positions, axis=0, prepend=positions[:1])
    lengths = sqrt(jnp.sum(steps**2, axis=1))
    directions = steps * divide(1, lengths)[:, None]
    along = jnp.linalg.eigh(jnp.sum(directions[:, :, None] * directions[:, None], axis=0))[1][:, -1]
    across = sqrt(lengths**2 - jnp.sum(steps * along, axis=1) ** 2)
    lines = jnp.cumsum(across > _NEW_LINE * jnp.median(lengths))
    found = [jnp.ones_like(lengths)]
    for values in (*positions.T, jnp.arange(len(steps)), lines % 2):
        pattern = values.astype(lengths.dtype)
        size = jnp.mean(pattern**2)
        for earlier in found:
            pattern = pattern - earlier * jnp.mean(earlier * pattern)
        left = jnp.mean(pattern**2)
        found.append(pattern * divide(left > 1e-6 * size, sqrt(left)))
    return jnp.stack(found[1:], axis=1)
