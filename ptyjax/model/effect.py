"""The base of everything that a model can add to the ideal one. `ptyjax/effects` has those that are built in."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..numerics.arrays import Values, namespace
from .exposure import Exposure
from .scan import Scan


class Waves(NamedTuple):
    """The object and the probe, as an effect sees them."""

    object: Complex[Values, "slices *shape"]
    """In the default solver its amplitude is about 1."""
    probe: Complex[Values, "modes *window"]


class Setting(NamedTuple):
    """What an effect may know of the experiment. Outside `jax.jit` the arrays are NumPy's."""

    scan: Scan
    unit: Float[Values, ""]
    """The counts that the fit calls 1."""
    mean: Float[Values, "*detector"]
    """The mean frame, in that unit and with zero frequency first."""
    scanned: tuple[slice, ...]
    """The part of a fit's object that the scan's patches cover. The rest is a margin for them to move in."""

    def with_margins(self, x: Complex[Values, "stack *scanned"], shape: tuple[int, ...]) -> Values:
        """Images that cover the scan's patches, with the margins of a fit's object of this shape."""
        sides = zip(self.scanned, shape, x.shape[1:], strict=True)
        margins = [(part.start, whole - part.start - side) for part, whole, side in sides]
        return namespace(x).pad(x, [(0, 0), *margins], "edge")


class Illumination(NamedTuple):
    """Where the beam of a fit falls."""

    used: Float[Array, " frames"]
    """1 for a frame that counts, and otherwise 0."""
    photons: Float[Array, "*shape"]
    """On each pixel of the object."""
    lit: Bool[Array, "*shape"]
    """The pixels with at least 30% of the greatest dose."""


Entries = Mapping[str, Values]
"""What a result keeps of its effects, by name."""


class Effect(eqx.Module):
    """Something that the instrument does. Subclass it, and pass an instance to `Auto` or `Model` in `effects=[...]`.

    `Auto` fits its fields, from the values that they are given, and returns them in `Result.effects` as "Class.field".
    The size of their steps is measured from the model, so any unit will do. Write only the members that you need.
    """

    per_frame: ClassVar[tuple[str, ...]] = ()
    """The fields that have a row for each frame. The next three methods see the rows of their batch."""
    like_object: ClassVar[tuple[str, ...]] = ()
    """The fields that are stacks of images on the object's grid, and so are cut and moved with it."""
    held: ClassVar[tuple[str, ...]] = ()
    """The fields that are frozen: they are not fitted."""
    delicate: ClassVar[tuple[str, ...]] = ()
    """The fields that a few frames decide alone, so that minibatches would throw them. They wait for L-BFGS."""
    least_curvature: ClassVar[float] = 0.0
    """Of the misfit in a field, for each measured pixel. A square has none near zero, so its steps need a bound."""

    def on_exposure(self, exposure: Exposure) -> Exposure:
        """Change the probe, move, focus, tilt, dim or split the beam, or add blur or a background. It is fastest."""
        return exposure

    def on_frames(self, frames: Float[Array, "frames *detector"]) -> Float[Array, "frames *detector"]:
        """What the detector records. Frames have zero frequency first, and in `Auto` their mean pixel is about 1."""
        return frames

    def on_probe(self, probes: Complex[Array, "frames modes *window"]) -> Complex[Array, "frames states *window"]:
        """The beam that falls on the sample in each frame. The intensities of its states add. This is the slowest."""
        return probes

    def on_split(self, x: Complex[Array, "slices *shape"], exposure: Exposure) -> Sequence[tuple[Values, Exposure]]:
        """The object and the exposure of each part of a beam whose parts see different objects, as its colours do."""
        return [(x, exposure)]

    def on_join(self, frames: Float[Array, "parts frames *grid"]) -> Float[Array, "frames *grid"]:
        """The intensities of those parts together, before any `on_frames`."""
        return frames.sum(axis=0)

    def on_prior(self, waves: Waves) -> Float[Array, ""] | None:
        """Minus the logarithm of a prior. The object is the one that the result will have."""
        return None

    def on_object(self, x: Complex[Array, "slices *shape"]) -> Complex[Array, "slices *shape"]:
        """The nearest object that it permits."""
        return x

    def on_prepare(self, setting: Setting) -> Self:
        """Itself with arrays for this scan. If the solver is to decide on it, they must as yet change nothing."""
        return self

    def on_begin(self, waves: Waves, setting: Setting) -> tuple[Self, Waves]:
        """As it and the waves are when its fitting begins."""
        return self, waves

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple[Self, Waves]:
        """Every few passes: put what the data leave open in a standard way, or learn a prior's weight."""
        return self, waves

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        """The entries that a result keeps of it, and the waves as a result has them."""
        fields = jax.tree.leaves_with_path(fitted_fields(self))
        return {f"{type(self).__name__}{jax.tree_util.keystr(path)}": values for path, values in fields}, waves

    def on_restore(self, entries: Entries, waves: Waves, setting: Setting) -> tuple[Self, Waves] | None:
        """The inverse of `on_save`, or None if an earlier result lacks this effect."""
        own = Effect.on_save(self, waves, setting)[0]
        if not own or any(key not in entries or entries[key].shape != like.shape for key, like in own.items()):
            return None
        values = [entries[key].astype(like.dtype) for key, like in own.items()]
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(fitted_fields(self)), values), self), waves

    def on_report(self, waves: Waves) -> str:
        """Its entry in a result's choices, or nothing."""
        return f"{type(self).__name__} fitted"

    def _has_users_code(self) -> bool:
        return not type(self).__module__.startswith("ptyjax.")


AnEffect = TypeVar("AnEffect", bound=Effect)


def overrides(effect: Effect, member: str) -> bool:
    """Whether the effect has a method of its own under this name."""
    return getattr(type(effect), member) is not getattr(Effect, member)


def needs_frames(effect: Effect) -> bool:
    """Whether it acts on frames, and so keeps the kernel from going from patches to gradients in one call."""
    return overrides(effect, "on_frames") or overrides(effect, "on_split")


def is_hooked(effect: Effect) -> bool:
    """Whether it changes frames in a way that an exposure cannot hold."""
    return needs_frames(effect) or overrides(effect, "on_probe")


def has_users_code(effect: Effect) -> bool:
    """Whether it may read values that are not among its fields, and so must be traced again for each call."""
    return effect._has_users_code()


def map_fields(function: Callable[..., Any], effect: AnEffect, *others: Effect) -> AnEffect:
    """`jax.tree.map` over an effect's arrays, with the name of each one's field as the first argument."""
    return jax.tree.map_with_path(lambda path, *leaves: function(path[0].name, *leaves), effect, *others)


def with_images(effects: Sequence[AnEffect], change: Callable[[Values], Values]) -> tuple[AnEffect, ...]:
    """The effects after a change of the object's grid, which their fields that are `like_object` follow."""

    def changed(effect: AnEffect) -> AnEffect:
        return map_fields(lambda name, own: change(own) if name in effect.like_object and own.size else own, effect)

    return tuple(map(changed, effects))


def fitted_fields(effect: AnEffect) -> AnEffect:
    """The effect with None for the fields that are frozen."""
    return map_fields(lambda name, values: None if name in effect.held else values, effect)


def rows_of(effect: AnEffect, rows: Values | slice) -> AnEffect:
    """The effect as some frames see it."""
    return map_fields(lambda name, values: values[rows] if name in effect.per_frame else values, effect)


def array_field(default: float | None = None) -> Any:
    """A field of an effect that takes a number or an array. Without a default it is empty until `on_prepare`."""

    def as_values(value: Any) -> Values:
        return value if isinstance(value, jax.Array) else np.asarray(value)

    return eqx.field(default=() if default is None else default, converter=as_values)


def or_zeros(values: Values, *shape: int) -> Values:
    """The values of such a field, or zeros if it is empty."""
    return values if values.size else np.zeros(shape)
