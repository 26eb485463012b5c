"""A specimen so thick that the beam changes on its way through."""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..model.effect import Effect, Entries, Illumination, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..model.propagation import defocusing, depth_of_field
from ..model.scan import depth_unit
from ..numerics.arrays import Scalar, Values, namespace
from ..numerics.elementary import abs2, cis, combined, filtered_by
from ..numerics.pairs import as_pairs

# Slices are taken to be alike over no more than this many depths of field.
_ALIKE = 10.0
# One gap's weight is within this factor of the usual one.
_UNEVEN = 3.0
# Two slices are related if the contrast is this many times their squared difference.
_RELATED = 2.5
# A slice is empty if it has less than this share of a full one's part in the phase's steps, over so many pixels.
_EMPTY = 0.3
_DETAIL = 2
# A stack of at least so many slices is trimmed if this share of it is empty.
_FEWEST_TO_TRIM = 5
_SOME_VACUUM = 0.08


class Slices(Effect):
    """The object is a stack of thin slices, the entrance first, with free space between them.

    Lengths along the beam are kept as λz over a pixel's area. A probe that is refined is kept at half the depth, where
    a change of the thickness leaves the best one alone.
    """

    count: int = eqx.field(static=True)
    first: Float[Values, ""] = array_field(0.0)
    """The spacing to begin with. If it is not given, the stack starts `depths` depths of field thick."""
    growth: Scalar | None = 0.0
    """The logarithm of the factor on that, or None if the thickness is given."""
    depths: Float[Values, ""] = array_field(3.0)
    midway: bool = eqx.field(static=True, default=True)
    """Whether the probe is kept at half the depth."""
    aspect: Float[Values, " axes"] = array_field()
    """A pixel's area over the square of each side."""
    smoothing: Float[Values, " gaps"] = array_field()
    """The weight of the squared differences between neighbouring slices."""

    held = ("first", "depths", "aspect", "smoothing")
    least_curvature = 3e-3

    @property
    def spacing(self) -> Float[Values, ""]:
        return self.first if self.growth is None else self.first * namespace(self).exp(self.growth)

    def divided_into(self, count: int) -> "Slices":
        """The same depth in another number of slices, for a fit that has not begun."""
        return dataclasses.replace(self, count=count, first=self.first * (self.count / count))

    def _to_entrance(self) -> Float[Values, " axes"]:
        return (self.count - 1) / 2 * self.spacing * self.aspect

    def carried(self, probe: Complex[Values, "modes *window"], direction: int) -> Complex[Values, "modes *window"]:
        """The probe on the first slice, from the one that a fit keeps; or with −1, the inverse."""
        if not self.midway:
            return probe
        return filtered_by(probe, defocusing(probe.shape[1:], direction * self._to_entrance(), probe.real.dtype))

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
        guess = self.depths * depth_of_field(waves.probe) / self.count
        first = namespace(self, guess).where(self.first == 0, guess, self.first)
        return dataclasses.replace(self, first=first), waves._replace(object=split(waves.object, self.count))

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple["Slices", Waves]:
        """Align the slices' phases, and learn how alike they are."""
        waves = waves._replace(object=_in_phase(waves.object))
        return dataclasses.replace(self, smoothing=self._learnt_smoothing(waves, illumination)), waves

    def _learnt_smoothing(self, waves: Waves, illumination: Illumination) -> Float[Array, " gaps"]:
        """Neighbours may differ by the specimen's own contrast, times their distance over a few depths of field.

        Where two have come to differ more than the others there is an interface, and if all have, separate layers.
        """
        x = waves.object
        lit = illumination.lit
        axes = tuple(range(1, x.ndim))
        lag = max(min(waves.probe.shape[1:]) // 8, 1)
        contrast = jnp.mean(jnp.stack([abs2(x - jnp.roll(x, lag, axis)) for axis in axes]), where=lit) + 1e-9
        differences = jnp.mean(abs2(jnp.diff(x, axis=0)), axes, where=lit) + 1e-3 * contrast
        for_a_crystal = (_ALIKE * depth_of_field(waves.probe) / self.spacing) ** 2 / contrast
        at_most_the_data = jnp.minimum(for_a_crystal, jnp.mean(illumination.photons, where=lit))
        relatedness = jnp.minimum(contrast / differences.min() / _RELATED, 1) ** 4
        usual = jnp.where(contrast > 1e-6, at_most_the_data * relatedness, 0)
        return usual * jnp.clip(differences.mean() / differences, 1 / _UNEVEN, _UNEVEN)

    def without_vacuum(self, waves: Waves, lit: Bool[np.ndarray, "*shape"]) -> tuple["Slices", Waves] | None:
        """The same specimen in slices that span it alone, or None if they do so already.

        Empty slices at either end change no frame, so the data cannot make a stack that is too deep thinner.
        """
        if self.growth is None or not self.midway or self.count < _FEWEST_TO_TRIM:
            return None
        x = np.asarray(waves.object)
        # An unfinished fit leaves errors in the empty slices, but those have nothing in common with the projection.
        steps = np.hstack([np.angle(x * np.roll(x, _DETAIL, axis).conj())[:, lit] for axis in range(1, x.ndim)])
        common = steps @ steps.mean(axis=0)
        filled = np.clip(common / (np.quantile(common, 0.75) + 1e-30), 0, 1)
        first, last = (_vacuum_before(own) for own in (filled, filled[::-1]))
        if first + last < _SOME_VACUUM * self.count:
            return None
        onward = defocusing(waves.probe.shape[1:], (last - first) / 2 * self.spacing * self.aspect, x.real.dtype)
        thinner = dataclasses.replace(self, first=self.first * (1 - (first + last) / self.count))
        return thinner, Waves(split(x, self.count, (first, self.count - last)), filtered_by(waves.probe, onward))

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        entries = {"slice_spacing": self.spacing * depth_unit(setting.scan)}
        return entries, waves._replace(probe=self.carried(waves.probe, 1))

    def on_restore(self, entries: Entries, waves: Waves, setting: Setting) -> tuple["Slices", Waves] | None:
        if "slice_spacing" not in entries:
            return None
        spacing = entries["slice_spacing"] / depth_unit(setting.scan) * (len(waves.object) / self.count)
        own = self if self.growth is None else dataclasses.replace(self, first=spacing)
        return own, Waves(split(waves.object, self.count), own.carried(waves.probe, -1))

    def on_report(self, waves: Waves) -> str:
        return f"{self.count} slices" if self.growth is None else f"{self.count} slices, thickness fitted"


def stack_in(effects: Sequence[Effect]) -> Slices | None:
    """That of a model with these effects, if its specimen is thick."""
    return next((effect for effect in effects if isinstance(effect, Slices)), None)


def _in_phase(x: Complex[Values, "slices *shape"]) -> Complex[Array, "slices *shape"]:
    """A factor can go from one slice to another. Each gets the one that makes it most like the last."""
    products = jnp.conj(x[1:]) * x[:-1]
    axes = tuple(range(1, x.ndim))
    turns = jnp.arctan2(products.imag.sum(axes, keepdims=True), products.real.sum(axes, keepdims=True))
    return jnp.concatenate([x[:1], x[1:] * cis(jnp.cumsum(turns, axis=0))])


def _vacuum_before(filled: Float[np.ndarray, " slices"]) -> float:
    """How many slices come before the specimen, whose surface is blurred over a few."""
    if filled[0] > _EMPTY:
        return 0.0
    return float(np.sum(1 - filled[: np.argmax(filled > 1 - _EMPTY)]))


def split(
    x: Complex[Values, "given *shape"], count: int, span: tuple[float, float] | None = None
) -> Complex[Values, "count *shape"]:
    """The same product in another number of slices. Each takes its share of the logarithms that it overlaps.

    If the new ones cover only a `span` of the old, the first and the last take what lies beyond it.
    """
    if len(x) == count and span is None:
        return x
    xp = namespace(x)
    top, bottom = span or (0, len(x))
    edges = np.r_[0, np.linspace(top, bottom, count + 1)[1:-1], len(x)][:, None]
    shares = np.diff(np.clip(edges - np.arange(len(x)), 0, 1), axis=0).astype(x.real.dtype)
    logarithms = xp.log(x + 1e-12)
    return xp.exp(xp.stack([combined(own, logarithms) for own in shares]))
