"""A stage that is not where it says."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure
from ..numerics.compiling import namespace
from ..numerics.elementary import divide, sqrt

# A step that leaves the lines' direction by this share of a usual step begins a new line.
_NEW_LINE = 0.5


class Positions(Effect):
    """A correction of each position, in pixels. A result's `positions` include it.

    Each frame moves by itself, and all move together by a few patterns, which thereby converge much faster.
    """

    own: Float[Any, "frames axes"] = None
    common: Float[Any, "patterns axes"] = None
    patterns: Float[Any, "frames patterns"] = None
    per_frame, held = ("own", "patterns"), ("patterns",)

    @property
    def corrections(self) -> Float[Array, "frames axes"]:
        return self.own + (self.patterns[:, :, None] * self.common).sum(axis=1)

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(shift=self.corrections[:, None])

    def on_prepare(self, setting: Setting) -> "Positions":
        (count, axes), patterns = setting.scan.positions.shape, _patterns(setting.scan.positions)
        return Positions(np.zeros((count, axes)), np.zeros((patterns.shape[1], axes)), patterns)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {"Positions.corrections": self.corrections}, waves

    def on_restore(
        self, entries: Mapping[str, Array], waves: Waves, setting: Setting
    ) -> tuple["Positions", Waves] | None:
        found = entries.get("Positions.corrections")
        return None if found is None else (dataclasses.replace(self, own=found), waves)

    def on_report(self, waves: Waves) -> str:
        return "positions refined"


def _patterns(positions: Float[Any, "frames axes"]) -> Float[Array, "frames patterns"]:
    """Orthogonal: each coordinate, for a scale and a turn; time, for a drift; every other line, for a lag."""
    xp = namespace(positions)
    steps = xp.diff(positions, axis=0, prepend=positions[:1])
    lengths = sqrt(xp.sum(steps**2, axis=1))
    directions = steps * divide(1, lengths)[:, None]
    along = xp.linalg.eigh(xp.sum(directions[:, :, None] * directions[:, None], axis=0))[1][:, -1]
    across = sqrt(lengths**2 - xp.sum(steps * along, axis=1) ** 2)
    lines = xp.cumsum(across > _NEW_LINE * xp.median(lengths))
    found = [xp.ones_like(lengths)]
    for values in (*positions.T, np.arange(len(steps)), lines % 2):
        pattern = values.astype(lengths.dtype)
        size = xp.mean(pattern**2)
        for earlier in found:
            pattern = pattern - earlier * xp.mean(earlier * pattern)
        left = xp.mean(pattern**2)
        found.append(pattern * divide(left > 1e-6 * size, sqrt(left)))
    return xp.stack(found[1:], axis=1)
