"""A stage that is not where it says."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..model.effect import Effect, Entries, Illumination, Setting, Waves, array_field, or_zeros
from ..model.exposure import Exposure
from ..numerics.arrays import Values, namespace
from ..numerics.elementary import divide, sqrt

# A step that leaves the lines' direction by this share of a usual step begins a new line.
_NEW_LINE = 0.5


class Positions(Effect):
    """A correction of each position, in pixels. A result's `positions` include it.

    Each frame moves by itself, and all move together by a few patterns, which thereby converge much faster.
    """

    own: Float[Values, "frames axes"] = array_field()
    common: Float[Values, "patterns axes"] = array_field()
    patterns: Float[Values, "frames patterns"] = array_field()

    per_frame = ("own", "patterns")
    held = ("patterns",)

    @property
    def corrections(self) -> Float[Values, "frames axes"]:
        return self.own + (self.patterns[:, :, None] * self.common).sum(axis=1)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(shift=self.corrections[:, None])

    def on_prepare(self, setting: Setting) -> "Positions":
        count, axes = setting.scan.positions.shape
        patterns = _patterns(setting.scan.positions)
        return Positions(or_zeros(self.own, count, axes), or_zeros(self.common, patterns.shape[1], axes), patterns)

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple["Positions", Waves]:
        """What the frames in use share goes into the patterns, so that those which are held out move with them."""
        patterns = (illumination.used[:, None] * self.patterns)[:, :, None]
        shared = divide(jnp.sum(patterns * self.own[:, None], axis=0), jnp.sum(patterns**2, axis=0))
        own = self.own - jnp.sum(patterns * shared, axis=1)
        return dataclasses.replace(self, own=own, common=self.common + shared), waves

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {"Positions.corrections": self.corrections}, waves

    def on_restore(self, entries: Entries, waves: Waves, setting: Setting) -> tuple["Positions", Waves] | None:
        found = entries.get("Positions.corrections")
        return None if found is None else (dataclasses.replace(self, own=found), waves)

    def on_report(self, waves: Waves) -> str:
        return "positions refined"


def _patterns(positions: Float[Values, "frames axes"]) -> Float[Values, "frames patterns"]:
    """Orthogonal: each coordinate, for a scale and a turn; time, for a drift; every other line, for a lag."""
    xp = namespace(positions)
    patterns = [xp.ones_like(positions[:, 0])]
    for values in (*positions.T, np.arange(len(positions)), _line_numbers(positions) % 2):
        pattern = values.astype(positions.dtype)
        size = xp.mean(pattern**2)
        for earlier in patterns:
            pattern = pattern - earlier * xp.mean(earlier * pattern)
        left = xp.mean(pattern**2)
        patterns.append(pattern * divide(left > 1e-6 * size, sqrt(left)))
    return xp.stack(patterns[1:], axis=1)


def _line_numbers(positions: Float[Values, "frames axes"]) -> Int[Values, " frames"]:
    """Lines run along the direction that most steps have."""
    xp = namespace(positions)
    steps = xp.diff(positions, axis=0, prepend=positions[:1])
    lengths = sqrt(xp.sum(steps**2, axis=1))
    directions = steps * divide(1, lengths)[:, None]
    along = xp.linalg.eigh(xp.sum(directions[:, :, None] * directions[:, None], axis=0))[1][:, -1]
    across = sqrt(lengths**2 - xp.sum(steps * along, axis=1) ** 2)
    return xp.cumsum(across > _NEW_LINE * xp.median(lengths))
