"""A specimen so thick that the beam changes on its way through."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Light, Setting, Waves
from ..model.exposure import Exposure
from ..model.propagation import defocusing, depth_of_field
from ..model.scan import depth_unit
from ..numerics.compiling import namespace
from ..numerics.elementary import abs2, cis, filtered_by
from ..numerics.pairs import as_pairs

# Slices are taken to be alike over no more than this many depths of field.
_ALIKE = 10.0
# One gap's weight is within this factor of the usual one.
_UNEVEN = 3.0
# Two slices are related if the contrast is this many times their squared difference.
_RELATED = 2.5


class Slices(Effect):
    """The object is a stack of thin slices, the entrance first, with free space between them.

    Lengths along the beam are kept as λz over a pixel's area. A probe that is refined is kept at half the depth, where
    a change of the thickness leaves the best one alone.
    """

    count: int = eqx.field(static=True)
    first: Float[Any, ""] = 0.0
    """The spacing to begin with. If it is not given, the stack starts `depths` depths of field thick."""
    growth: Float[Any, ""] | None = 0.0
    """The logarithm of the factor on that, or None if the thickness is given."""
    depths: Float[Any, ""] = 3.0
    midway: bool = eqx.field(static=True, default=True)
    aspect: Float[Any, " axes"] = None
    """A pixel's area over the square of each side."""
    smoothing: Float[Any, " gaps"] = None
    """The weight of the squared differences between neighbouring slices."""
    held, least_curvature = ("first", "depths", "aspect", "smoothing"), 3e-3

    @property
    def spacing(self) -> Float[Array, ""]:
        return self.first if self.growth is None else self.first * namespace(self).exp(self.growth)

    def _to_entrance(self) -> Float[Array, " axes"]:
        return self.midway * (self.count - 1) / 2 * self.spacing * self.aspect

    def carried(self, probe: Complex[Array, "modes *window"], way: int) -> Complex[Array, "modes *window"]:
        """The probe on the first slice, from the one that a fit keeps; or with −1, the other way."""
        factor = defocusing(probe.shape[1:], way * self._to_entrance(), probe.real.dtype)
        return filtered_by(probe, factor) if self.midway else probe

    def on_exposure(self, exposure: Exposure) -> Exposure:
        exposure = exposure.plus(spacing=self.spacing * self.aspect)
        return exposure.plus(focus=self._to_entrance()) if self.midway else exposure

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        re, im = (jnp.diff(part, axis=0) for part in as_pairs(waves.object))
        return jnp.sum(self.smoothing * jnp.sum(re**2 + im**2, axis=range(1, re.ndim)))

    def on_prepare(self, setting: Setting) -> "Slices":
        pixel = setting.scan.pixel_size
        sides = np.ones(setting.mean.ndim) if pixel is None else pixel / pixel.mean()
        aspect = sides.prod() ** (2 / len(sides)) / sides**2
        return dataclasses.replace(self, aspect=aspect, smoothing=np.zeros(self.count - 1))

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Slices", Waves]:
        first = self.first + (self.first == 0) * self.depths * depth_of_field(waves.probe) / self.count
        return dataclasses.replace(self, first=first), waves._replace(object=split(waves.object, self.count))

    def on_settle(self, waves: Waves, light: Light) -> tuple["Slices", Waves]:
        """A factor can go from one slice to another, and each gets the one that makes it most like the last.

        Neighbours may differ by the specimen's own contrast, times their distance over a few depths of field. Where two
        have come to differ more than the others there is an interface, and if all have, separate layers.
        """
        x, axes = waves.object, tuple(range(1, waves.object.ndim))
        alike = jnp.conj(x[1:]) * x[:-1]
        turns = jnp.arctan2(*(part.sum(axes, keepdims=True) for part in (alike.imag, alike.real)))
        x = jnp.concatenate([x[:1], x[1:] * cis(jnp.cumsum(turns, axis=0))])
        steps = [abs2(x - jnp.roll(x, max(min(waves.probe.shape[1:]) // 8, 1), axis)) for axis in axes]
        contrast = jnp.mean(jnp.stack(steps), where=light.lit) + 1e-9
        gaps = jnp.mean(abs2(jnp.diff(x, axis=0)), axes, where=light.lit) + 1e-3 * contrast
        usual = (_ALIKE * depth_of_field(waves.probe) / self.spacing) ** 2 / contrast
        usual = jnp.minimum(usual, jnp.mean(light.photons, where=light.lit))
        usual = usual * jnp.minimum(contrast / gaps.min() / _RELATED, 1) ** 4 * (contrast > 1e-6)
        smoothing = usual * jnp.clip(gaps.mean() / gaps, 1 / _UNEVEN, _UNEVEN)
        return dataclasses.replace(self, smoothing=smoothing), waves._replace(object=x)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {"slice_spacing": self.spacing * depth_unit(setting.scan)}, waves._replace(
            probe=self.carried(waves.probe, 1)
        )

    def on_restore(self, entries: Mapping[str, Array], waves: Waves, setting: Setting) -> tuple["Slices", Waves] | None:
        if "slice_spacing" not in entries:
            return None
        spacing = entries["slice_spacing"] / depth_unit(setting.scan) * (len(waves.object) / self.count)
        own = self if self.growth is None else dataclasses.replace(self, first=spacing)
        return own, Waves(split(waves.object, self.count), own.carried(waves.probe, -1))

    def on_report(self, waves: Waves) -> str:
        return f"{self.count} slices" + ", thickness fitted" * (self.growth is not None)


def split(x: Complex[Array, "given *shape"], count: int) -> Complex[Array, "count *shape"]:
    """The same product in another number of slices. Each takes its share of the logarithms that it overlaps."""
    if len(x) == count:
        return x
    xp, edges = namespace(x), np.arange(count + 1)[:, None] * len(x) / count
    shares = np.diff(np.clip(edges - np.arange(len(x)), 0, 1), axis=0).astype(x.real.dtype)
    logarithms = xp.log(x + 1e-12)
    return xp.exp(xp.stack([sum(share * one for share, one in zip(row, logarithms, strict=True)) for row in shares]))
