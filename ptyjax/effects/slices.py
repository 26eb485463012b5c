"""A specimen so thick that the beam changes on its way through."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..errors import InputError
from ..machine import free_memory
from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import depth_of_field, slice_propagator
from ..numerics.elementary import abs2, is_concrete, phasor
from ..units import format_length

# Unless it is given, the thickness starts at this many depths of field.
FIRST_DEPTHS = 3.0
# Slices are taken to be alike over no more than this many. That prior weighs at most this many photons for a real one.
_ALIKE, _STRONGEST = 10.0, 1.0
# One gap's weight is within this factor of the usual one.
_UNEVEN = 3.0
# Two slices are related if the contrast is this many times their squared difference.
_RELATED = 2.5
# A fit holds the object about this many times.
_COPIES, _MOST = 12, 200
# Of λ times the thickness: in squared pixels, and in those times the window's side.
_THINNEST, _THICKEST = 0.01, 100.0


class Slices(Effect):
    """The object is a stack of thin slices, the entrance first, with free space between them.

    Lengths along the beam are kept as λz over a pixel's area, so a trial needs no wavelength. A probe that is refined
    is kept at half the depth, where a change of the thickness leaves the best one alone.
    """

    count: int = eqx.field(static=True)
    first: Float[Array, ""] = None  # type: ignore[assignment]
    """The spacing to begin with."""
    growth: Float[Array, ""] | None = None
    """The logarithm of the factor on that, or None if the thickness is given."""
    midway: bool = eqx.field(static=True, default=True)
    aspect: Float[Array, " axes"] = None  # type: ignore[assignment]
    """A pixel's area over the square of each side."""
    smoothing: Float[Array, " gaps"] = None  # type: ignore[assignment]
    """The weight of the squared differences between neighbouring slices."""
    held, _order, _stiffness, _only_warns = ("first", "aspect", "smoothing"), Order.DEPTH, 3e-3, True

    @property
    def spacing(self) -> Float[Array, ""]:
        return self.first if self.growth is None else self.first * jnp.exp(self.growth)

    def _onward(self, window: tuple[int, ...], gaps: float) -> Complex[Array, "*window"]:
        return slice_propagator(window, gaps * self.spacing * self.aspect)

    def _probe_depth(self) -> float:
        return 0.5 * self.midway

    def _sized(self, setting: Setting) -> "Slices":
        dtype, pixel = setting.unit.dtype, setting.scan.pixel_size
        sides = jnp.ones(setting.mean.ndim, dtype) if pixel is None else (pixel / pixel.mean()).astype(dtype)
        aspect = sides.prod() ** (2 / len(sides)) / sides**2
        zero = jnp.zeros((), dtype)
        first, growth = (zero, zero) if self.first is None else (jnp.asarray(self.first, dtype), self.growth)
        return Slices(self.count, first, growth, self.midway, aspect, jnp.zeros(self.count - 1, dtype))

    def _penalty(self, waves: Waves) -> Float[Array, ""]:
        steps = abs2(jnp.diff(waves.object, axis=0)).sum(axis=range(1, waves.object.ndim))
        return jnp.sum(self.smoothing[: len(steps)] * steps)

    def _settled(self, waves: Waves, setting: Setting) -> tuple["Slices", Waves]:
        """A factor can go from one slice to another. Each gets the one that makes it most like the last."""
        x, axes = waves.object, tuple(range(1, waves.object.ndim))
        turns = jnp.cumprod(phasor(jnp.sum(jnp.conj(x[1:]) * x[:-1], axes, keepdims=True)), axis=0)
        return self, waves._replace(object=x.at[1:].multiply(turns))

    def _adapted(self, waves: Waves, photons: Float[Array, "*shape"], lit: Array) -> "Slices":
        """Neighbours may differ by the specimen's own contrast, times their distance over a few depths of field.

        Where two have come to differ more than the others there is an interface, and if all have, separate layers.
        """
        if len(x := waves.object) == 1:
            return self
        steps = [abs2(x - jnp.roll(x, max(min(waves.probe.shape[1:]) // 8, 1), axis)) for axis in range(1, x.ndim)]
        contrast = jnp.mean(jnp.stack(steps), where=lit) + 1e-9
        gaps = jnp.mean(abs2(jnp.diff(x, axis=0)), range(1, x.ndim), where=lit) + 1e-3 * contrast
        usual = (_ALIKE * depth_of_field(waves.probe) / self.spacing) ** 2 / contrast
        usual = jnp.minimum(usual, _STRONGEST * jnp.mean(photons, where=lit))
        usual = usual * jnp.minimum(contrast / gaps.min() / _RELATED, 1) ** 4
        return dataclasses.replace(self, smoothing=usual * jnp.clip(gaps.mean() / gaps, 1 / _UNEVEN, _UNEVEN))

    def _freed(self, waves: Waves, setting: Setting) -> tuple["Slices", Waves]:
        first = jnp.where(self.first > 0, self.first, FIRST_DEPTHS * depth_of_field(waves.probe) / self.count)
        return dataclasses.replace(self, first=first), waves._replace(object=split(waves.object, self.count))

    def _is_worth_trying(self, waves: Waves, setting: Setting) -> bool:
        return len(waves.object) == 1

    def _words(self, waves: Waves) -> str:
        return f"{self.count} slices" + ", thickness fitted" * (self.growth is not None)

    def _entries(self, setting: Setting) -> dict[str, Array]:
        return {"slice_spacing": self.spacing * setting.scan._depth_unit()}

    def _resumed(self, entries: Mapping[str, Array], setting: Setting) -> "Slices | None":
        if "slice_spacing" not in entries or setting.scan.wavelength is None or setting.scan.pixel_size is None:
            return None
        spacing = entries["slice_spacing"] / setting.scan._depth_unit() * (len(entries["slices"]) / self.count)
        return self if self.growth is None else dataclasses.replace(self, first=spacing.astype(self.first.dtype))


def split(x: Complex[Array, "given *shape"], count: int) -> Complex[Array, "count *shape"]:
    """The same product in another number of slices. Each takes its share of the logarithms that it overlaps."""
    if len(x) == count:
        return x
    edges, own = np.arange(count + 1)[:, None] * len(x) / count, np.arange(len(x))
    shares = np.diff(np.clip(edges - own, 0, 1), axis=0).astype(x.real.dtype)
    return jnp.exp(jnp.tensordot(shares, jnp.log(x + 1e-12), 1, precision="highest"))


def require_room(count: int, modes: int, shape: tuple[int, ...], window: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse a model that the device cannot hold, with its optimiser and the waves of one frame."""
    needed = count * dtype.itemsize * (_COPIES * math.prod(shape) + 4 * modes * math.prod(window))
    if needed > (room := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit") or free_memory()):
        raise InputError(
            f"{count} slices of {shape} pixels need about {needed / 2**30:.3g} GiB, and there are {room / 2**30:.3g}: "
            "use fewer slices, --region or --crop"
        )
    if count > _MOST:
        raise InputError(f"'slices' is {count}, above the limit of {_MOST}; no aperture resolves so many")


def require_spacing(spacing: Any, thickness: Any, count: int, window: tuple[int, ...]) -> None:
    """Refuse a thickness over which nothing would happen, or over which all light would leave the window."""
    if is_concrete(spacing) and not _THINNEST < float(spacing) * count < _THICKEST * min(window):
        cause = "no wave changes over it" if float(spacing) < 1 else "the beam would spread far beyond its window"
        raise InputError(f"'thickness' is {format_length(float(thickness))}, and {cause}: check its unit")
