"""Counts that are added to every frame: stray light, dark current, a camera's offset."""

import dataclasses

import equinox as eqx
from jaxtyping import Float

from ..model.effect import Effect, Entries, Setting, Waves, array_field, or_zeros
from ..model.exposure import Exposure
from ..model.model import as_stored, zero_first
from ..model.propagation import FarField
from ..numerics.arrays import Values, namespace

# It starts at this share of the mean frame, since a square has no gradient at zero.
_FIRST_SHARE = 0.2
# The darkest pixel of a far field's mean frame is taken to be this much a camera's offset.
_OFFSET_SHARE = 0.9


class Background(Effect):
    """The square of `root` is added to every frame, so it cannot go negative. Zero frequency is first."""

    root: Float[Values, "*detector"] = array_field()
    is_known: bool = eqx.field(static=True, default=False)
    """Whether it begins as it is given."""

    least_curvature = 0.3

    def on_exposure(self, exposure: Exposure) -> Exposure:
        return exposure.plus(background=self.root**2)

    def on_prepare(self, setting: Setting) -> "Background":
        return dataclasses.replace(self, root=or_zeros(self.root, *setting.mean.shape))

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Background", Waves]:
        if self.is_known:
            return self, waves
        mean = setting.mean
        darkest = namespace(mean).where(mean > 0, mean, mean.max()).min()
        offset = _OFFSET_SHARE * darkest if isinstance(setting.scan.propagator, FarField) else 0
        counts = offset + _FIRST_SHARE * (mean - offset).clip(0, 1) + 1e-6
        share_left = 1 - offset * (mean > 0).sum() / mean.sum()
        dimmed = waves.object * share_left ** (0.5 / len(waves.object))
        return Background(counts**0.5), waves._replace(object=dimmed)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {"background": as_stored(setting.unit * self.root**2, setting.scan)}, waves

    def on_restore(self, entries: Entries, waves: Waves, setting: Setting) -> tuple["Background", Waves] | None:
        if "background" not in entries:
            return None
        return Background((zero_first(entries["background"], setting.scan) / setting.unit) ** 0.5), waves

    def on_report(self, waves: Waves) -> str:
        return "background fitted"
