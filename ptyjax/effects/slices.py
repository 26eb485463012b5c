"""A specimen so thick that the beam changes on its way through."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.effect import Effect, Order, Setting, Waves
from ..model.propagation import depth_of_field, slice_propagator

# Unless it is given, the thickness starts at this many depths of field.
FIRST_DEPTHS = 3.0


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
    held, _order, _stiffness = ("first", "aspect"), Order.DEPTH, 1e-4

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
        if self.first is None:
            return Slices(self.count, jnp.zeros((), dtype), jnp.zeros((), dtype), self.midway, aspect)
        return dataclasses.replace(self, first=jnp.asarray(self.first, dtype), aspect=aspect)

    def _freed(self, waves: Waves, setting: Setting) -> tuple["Slices", Waves]:
        first = jnp.where(self.first > 0, self.first, FIRST_DEPTHS * depth_of_field(waves.probe) / self.count)
        return dataclasses.replace(self, first=first), waves._replace(object=split(waves.object, self.count))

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
    """The same product in another number of slices. Each takes its share of the logarithms of those that it overlaps."""
    if len(x) == count:
        return x
    edges, own = np.arange(count + 1)[:, None] * len(x) / count, np.arange(len(x))
    shares = np.diff(np.clip(edges - own, 0, 1), axis=0).astype(x.real.dtype)
    return jnp.exp(jnp.tensordot(shares, jnp.log(x + 1e-12), 1, precision="highest"))
