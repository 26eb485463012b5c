"""The base of everything that a fit can add to the ideal model. `ptyjax/effects` has those that are built in."""

import enum
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..errors import InputError
from ..numerics.elementary import complex_type
from .scan import Scan

if TYPE_CHECKING:
    from ..fitting.statistics import Statistics


class Setting(NamedTuple):
    """What an effect may know of the experiment."""

    scan: Scan
    unit: Float[Array, ""]
    """The counts that the fit calls 1."""
    mean: Float[Array, "*detector"]
    """The mean frame, in that unit and with zero frequency first."""
    used: Float[Array, " frames"]
    """0 for a lost exposure, and otherwise 1."""


class Waves(NamedTuple):
    """The object and the probe, in the units of the fit."""

    object: Complex[Array, "slices *shape"]
    probe: Complex[Array, "modes *window"]


class Order(enum.IntEnum):
    """The order in which effects act."""

    PUPIL = enum.auto()
    MODES = enum.auto()
    RASTER = enum.auto()
    STAGE = enum.auto()
    BEAM = enum.auto()
    STATES = enum.auto()
    SOURCE = enum.auto()
    TILT = enum.auto()
    DEPTH = enum.auto()
    SAMPLING = enum.auto()
    OWN = enum.auto()
    DETECTOR = enum.auto()
    INTENSITY = enum.auto()
    BACKGROUND = enum.auto()


class Effect(eqx.Module):
    """Something that the instrument does. Subclass it, and pass an instance in `Auto(effects=[...])`.

    Its fields are fitted, from the values that they are given, and come back in `Result.effects` as "Class.field".
    The size of their steps is measured from the model, so any unit will do. The methods see a batch of frames.
    """

    per_frame: ClassVar[tuple[str, ...]] = ()
    """The fields that have a row for each frame. The methods see the rows of their batch."""
    held: ClassVar[tuple[str, ...]] = ()
    """The fields that are not fitted."""

    def on_probe(self, probes: Complex[Array, "frames modes *window"]) -> Complex[Array, "frames states *window"]:
        """The beam that falls on the sample in each frame. The intensities of its states add."""
        return probes

    def on_frames(self, frames: Float[Array, "frames *detector"]) -> Float[Array, "frames *detector"]:
        """What the detector records. Frames have zero frequency first, and their mean pixel is about 1."""
        return frames

    # What follows is for the effects that are built in.

    _order: ClassVar[Order] = Order.OWN
    _stiffness: ClassVar[float] = 0.0
    """The least curvature for each measurement. A square has none near zero, and its steps would have no bound."""
    _repeats: ClassVar[bool] = False
    """Whether it may be tried by a fit that has one of its kind already."""
    _grows_slowly: ClassVar[bool] = False
    """Whether a brief trial shows only a part of what it can gain."""
    _waits: ClassVar[bool] = False
    """Whether it could make up for a wrong probe, and so must wait until the probe has been found."""
    _only_warns: ClassVar[bool] = False
    """Whether a trial that goes well is reported, and the effect left for the user to ask for."""
    _may_idle: ClassVar[bool] = False
    """Whether it costs so little that it may be carried through the trials of others."""

    def _shifts(self) -> Float[Array, "frames axes"] | None:
        """How far it moves each frame, in pixels."""
        return None

    def _on_beam(self, probe: Complex[Array, "modes *window"]) -> Complex[Array, "modes *window"]:
        """What it does to the probe that all frames share."""
        return probe

    def _holds_probe(self) -> bool:
        """Whether the first mode may change through this effect alone."""
        return False

    def _tilted(self, tilts: Float[Any, "frames axes"]) -> Self | None:
        """With further tilts of the beam, in detector pixels and in proportion to the position, if it can hold them."""
        return None

    def _onward(self, window: tuple[int, ...], gaps: float) -> Complex[Array, "*window"] | None:
        """Its factor on the wave's spectrum, over so many gaps between slices."""
        return None

    def _probe_depth(self) -> float:
        """The share of the way from the first slice to the last at which a fit keeps the probe."""
        return 0.0

    def _penalty(self, waves: Waves) -> Float[Array, ""] | None:
        """Minus the logarithm of a prior. It sees all rows."""
        return None

    def _allowed(self, x: Complex[Array, "slices *shape"]) -> Complex[Array, "slices *shape"]:
        """The nearest object that it permits."""
        return x

    def _sized(self, setting: Setting) -> Self:
        """With arrays for this scan, which as yet change nothing."""
        frames, real = len(setting.used), setting.unit.dtype

        def sized(name: str, value: Any) -> Array:
            values = jnp.asarray(value)
            if name in self.per_frame and values.shape[:1] != (frames,):
                raise InputError(f"'{self._key(name)}' has shape {values.shape}, and needs a row for {frames} frames")
            if name in self.held and not jnp.issubdtype(values.dtype, jnp.inexact):
                return values
            return values.astype(complex_type(setting.unit) if jnp.iscomplexobj(values) else real)

        return map_fields(sized, self)

    def _freed(self, waves: Waves, setting: Setting) -> tuple[Self, Waves]:
        """As it is when its fitting begins."""
        return self, waves

    def _settled(self, waves: Waves, setting: Setting) -> tuple[Self, Waves]:
        """Its gauge: the same frames, with whatever the data leave open put in a standard way."""
        return self, waves

    def _adapted(self, waves: Waves, photons: Float[Array, "*shape"], lit: Bool[Array, "*shape"]) -> Self:
        """With the weights of its penalty learnt from the estimate, given the photons that fall on each pixel."""
        return self

    def _is_called_for(self, found: "Statistics") -> Any:
        """Whether the residual of a fit without it shows that it is needed."""
        return False

    def _is_worth_trying(self, waves: Waves, setting: Setting) -> bool:
        """Whether it could apply to this scan."""
        return True

    def _idling(self, waves: Waves) -> tuple[Self, Waves]:
        """With the shapes that it has when it is fitted, and values that do nothing."""
        return map_fields(lambda name, values: values if name in self.held else 0 * values, self), waves

    def _scout(self, waves: Waves) -> "Effect | None":
        """A cheaper effect that can imitate it, and whose trial must go well first."""
        return None

    def _further(self, waves: Waves) -> list["Effect"]:
        """What to try next, now that its own trial has gone well."""
        return []

    def _words(self, waves: Waves) -> str:
        """Its entry in a result's choices, or nothing."""
        return f"{type(self).__name__} fitted"

    def _entries(self, setting: Setting) -> dict[str, Array]:
        """What a result keeps of it, in the data's units."""
        fields = jax.tree.leaves_with_path(fitted_fields(self))
        return {self._key(jax.tree_util.keystr(path)[1:]): values for path, values in fields}

    def _is_worth_keeping(self, setting: Setting) -> bool:
        """Whether a result needs its entries although it was not fitted."""
        return False

    def _resumed(self, entries: Mapping[str, Array], setting: Setting) -> Self | None:
        """As an earlier result has it, if it does."""
        own = self._entries(setting)
        if not own or any(key not in entries or entries[key].shape != like.shape for key, like in own.items()):
            return None
        values = [entries[key].astype(like.dtype) for key, like in own.items()]
        return eqx.combine(jax.tree.unflatten(jax.tree.structure(fitted_fields(self)), values), self)

    def _key(self, field: str) -> str:
        return f"{type(self).__name__}.{field}"


def map_fields(function: Callable[..., Any], effect: Any, *others: Any) -> Any:
    """`jax.tree.map` over an effect's arrays, with the name of each one's field as the first argument."""
    return jax.tree.map_with_path(lambda path, *leaves: function(path[0].name, *leaves), effect, *others)


def fitted_fields(effect: Effect) -> Any:
    """The effect with None for the fields that are held."""
    return map_fields(lambda name, values: None if name in effect.held else values, effect)


def rows_of(effect: Effect, index: Any) -> Any:
    """The effect as some frames see it."""
    return map_fields(lambda name, values: values[index] if name in effect.per_frame else values, effect)


def overrides(effect: Effect, member: str) -> bool:
    """Whether the effect has a method of its own under this name."""
    return getattr(type(effect), member) is not getattr(Effect, member)
