"""Counts that are added to every frame: stray light, dark current, a camera's offset."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from ..model.effect import Effect, Setting, Waves
from ..model.exposure import Exposure
from ..model.forward import from_stored, to_stored
from ..model.propagation import FarField
from ..numerics.compiling import namespace

# It starts at this share of the mean frame, since a square has no slope at zero.
_FIRST_SHARE = 0.2


class Background(Effect):
    """Fitted as a square, which keeps it from going negative."""

    root: Float[Any, "*detector"] = None
    is_known: bool = eqx.field(static=True, default=False)
    """Whether it begins as it is given."""
    least_curvature = 0.3

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(background=self.root**2)

    def on_prepare(self, setting: Setting) -> "Background":
        return Background(0 * setting.mean) if self.root is None else self

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Background", Waves]:
        if self.is_known:
            return self, waves
        mean, is_far = setting.mean, isinstance(setting.scan.propagator, FarField)
        # A far field has pixels without light, which show a camera's offset.
        offset = 0.9 * is_far * namespace(mean).where(mean > 0, mean, mean.max()).min()
        x = waves.object * (1 - offset * (mean > 0).sum() / mean.sum()) ** (0.5 / len(waves.object))
        return Background((offset + _FIRST_SHARE * (mean - offset).clip(0, 1) + 1e-6) ** 0.5), waves._replace(object=x)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {"background": to_stored(setting.unit * self.root**2, setting.scan)}, waves

    def on_restore(
        self, entries: Mapping[str, Array], waves: Waves, setting: Setting
    ) -> tuple["Background", Waves] | None:
        if "background" not in entries:
            return None
        return Background((from_stored(entries["background"], setting.scan) / setting.unit) ** 0.5), waves

    def on_report(self, waves: Waves) -> str:
        return "background fitted"
