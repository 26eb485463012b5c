"""A beam of several wavelengths: sharp lines, or one band. A far field's size on the detector grows with each."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..errors import InputError
from ..model.effect import Effect, Entries, Illumination, Setting, Waves, array_field
from ..model.exposure import Exposure
from ..model.propagation import FarField
from ..numerics.arrays import Values, is_concrete, namespace
from ..numerics.elementary import abs2
from ..numerics.interpolation import enlarged
from ..numerics.unwrap import roughly_unwrapped

# A band is cut into parts at these multiples of its width at half height.
_EDGES = np.array([-0.95, -0.27, 0.27, 0.95])
# Within a part, the far field is drawn at sizes that differ by this many pixels at the rim, and at so many at most.
_SMEAR = 2.0
_MOST_SIZES = 6


class Spectrum(Effect):
    """Each of a few *colours* has its own exit wave, on one grid in the specimen's plane, and their frames add.

    If the probe's modes are a multiple of the n colours, colour k has the modes k, k + n and so on. Otherwise all
    share them. A fit gives each colour its own.
    """

    amplitudes: Float[Values, " colours"] = array_field()
    """A factor on each colour's probe."""
    factors: Complex[Values, "others *shape"] = array_field()
    """For each colour but the middle one, its object over the model's."""

    like_object = ("factors",)
    # Minibatches would let the colours trade their coarse detail, which L-BFGS then takes long to undo.
    delicate = ("factors",)

    @property
    def ratios(self) -> Float[np.ndarray, " colours"]:
        """Each colour's wavelength over the middle one's, the shortest first."""
        raise NotImplementedError

    def _sizes(self, side: int) -> tuple[Float[np.ndarray, "colours sizes"], Float[np.ndarray, "colours sizes"]]:
        """The ratios at which each colour's far field is drawn on a detector of this side, and their shares of it."""
        return self.ratios[:, None], np.ones((len(self.ratios), 1))

    def _factors_on(self, x: Complex[Values, "slices *shape"]) -> Any:
        return self.factors if self.factors.size else [1] * (len(self.ratios) - 1)

    def probes(self, probe: Complex[Values, "modes *window"]) -> list[Complex[Values, "own *window"]]:
        """That of each colour."""
        count = len(self.ratios)
        own = [probe / count**0.5 if len(probe) % count else probe[k::count] for k in range(count)]
        return [amplitude * one for amplitude, one in zip(self.amplitudes, own, strict=True)]

    def objects(self, x: Complex[Values, "slices *shape"]) -> list[Complex[Values, "slices *shape"]]:
        """That of each colour. Of a thick specimen, the middle slice takes the factor."""
        middle = len(x) // 2
        others = [
            namespace(x, self).concatenate([x[:middle], x[middle, None] * factor, x[middle + 1 :]])
            for factor in self._factors_on(x)
        ]
        return [*others[: len(self.ratios) // 2], x, *others[len(self.ratios) // 2 :]]

    def on_split(self, x: Complex[Array, "slices *shape"], exposure: Exposure) -> list[tuple[Values, Exposure]]:
        def coloured(ratio: float, probe: Values) -> Exposure:
            lengths = {name: getattr(exposure, name) for name in ("spacing", "focus")}
            return exposure._replace(probe=probe, **{name: ratio * z for name, z in lengths.items() if z is not None})

        exposures = map(coloured, self.ratios.tolist(), self.probes(exposure.probe))
        return list(zip(self.objects(x), exposures, strict=True))

    def on_join(self, frames: Float[Array, "parts frames *grid"]) -> Float[Array, "frames *grid"]:
        ratios, shares = self._sizes(max(frames.shape[2:]))
        with jax.default_matmul_precision("highest"):
            parts = list(map(enlarged, frames, ratios, shares))
        return jnp.maximum(sum(parts[1:], parts[0]), 0)

    def on_prepare(self, setting: Setting) -> Self:
        if not isinstance(setting.scan.propagator, FarField) or setting.mean.ndim != 2:
            raise InputError("several wavelengths need 2-D frames in the far field")
        count = len(self.ratios)
        if self.amplitudes.size not in (0, count) or len(self.factors) not in (0, count - 1):
            raise InputError(f"{count} colours need {count} 'amplitudes' and {count - 1} 'factors'")
        return dataclasses.replace(
            self, amplitudes=self.amplitudes if self.amplitudes.size else self._first_amplitudes()
        )

    def _first_amplitudes(self) -> Float[np.ndarray, " colours"]:
        return np.ones(len(self.ratios))

    def on_begin(self, waves: Waves, setting: Setting) -> tuple[Self, Waves]:
        count = len(self.ratios)
        probe = _lit_modes(waves.probe)
        if len(probe) % count:
            probe = namespace(probe).repeat(probe, count, axis=0) / count**0.5
        factors = np.ones((count - 1, *waves.object.shape[1:]), waves.object.dtype)
        return dataclasses.replace(self, factors=factors), waves._replace(probe=probe)

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        fields = {own.name: getattr(self, own.name) for own in dataclasses.fields(self)}
        return {f"{type(self).__name__}.{name}": namespace(self).asarray(own) for name, own in fields.items()}, waves

    def on_restore(self, entries: Entries, waves: Waves, setting: Setting) -> tuple[Self, Waves] | None:
        amplitudes, factors = (entries.get(f"{type(self).__name__}.{name}") for name in ("amplitudes", "factors"))
        if amplitudes is None or factors is None or len(amplitudes) != len(self.ratios) or not factors.size:
            return None
        own = dataclasses.replace(
            self, amplitudes=amplitudes, factors=setting.with_margins(factors, waves.object.shape[1:])
        )
        return own, waves._replace(probe=_lit_modes(waves.probe))

    def shares(self, x: Complex[Values, "slices *shape"], probe: Complex[Values, "modes *window"], lit: Any) -> Values:
        """Each colour's share of the counts."""
        xp = namespace(self, x, probe)
        passed = [xp.mean(abs2(own.prod(axis=0)), where=lit) for own in self.objects(x)]
        powers = xp.stack([share * abs2(own).sum() for share, own in zip(passed, self.probes(probe), strict=True)])
        return powers / powers.sum()


def _as_wavelengths(values: Any) -> tuple[float, ...]:
    wavelengths = np.sort(np.asarray(values, float).ravel())
    if len(wavelengths) < 2 or not (np.isfinite(wavelengths) & (wavelengths > 0)).all():
        raise InputError(f"'wavelengths' must be two or more positive lengths, not {values!r}")
    if (np.diff(np.log(wavelengths)) < 1e-6).any():
        raise InputError(f"'wavelengths' has one of them twice: {values!r}")
    return tuple(wavelengths.tolist())


class Lines(Spectrum):
    """Sharp lines, such as a laser's high harmonics, each with an object of its own.

    The scan's pixel is that of the middle line, or of an even number, the longer of the two in the middle.
    """

    wavelengths: tuple[float, ...] = eqx.field(static=True, converter=_as_wavelengths, kw_only=True)
    """In metres."""

    @property
    def ratios(self) -> Float[np.ndarray, " colours"]:
        return np.array(self.wavelengths) / self.wavelengths[len(self.wavelengths) // 2]

    def on_report(self, waves: Waves) -> str:
        return f"{len(self.wavelengths)} wavelengths, with an object and a probe for each"


def _as_width(value: Any) -> float:
    if not 0 < float(value) <= 1:
        raise InputError(f"'bandwidth' is the band's width over its wavelength, above 0 and at most 1, not {value}")
    return float(value)


class Band(Spectrum):
    """One bell-shaped band, in three parts whose strengths are fitted. The object's phase grows with the wavelength."""

    bandwidth: float = eqx.field(static=True, converter=_as_width, kw_only=True)
    """At half its height, over the wavelength in its middle."""

    held = ("factors",)

    @property
    def ratios(self) -> Float[np.ndarray, " colours"]:
        ratios, light = self._cut(_MOST_SIZES)
        return np.average(ratios, axis=1, weights=light)

    def _cut(self, each: int) -> tuple[Float[np.ndarray, "colours each"], Float[np.ndarray, "colours each"]]:
        """Evenly spaced ratios in each part, and the light that each stands for."""
        widths = np.diff(_EDGES)[:, None]
        offsets = _EDGES[:-1, None] + widths * (np.arange(each) + 0.5) / each
        return 1 + self.bandwidth * offsets, widths * 0.5 ** (2 * offsets) ** 2

    def _sizes(self, side: int) -> tuple[Float[np.ndarray, "colours sizes"], Float[np.ndarray, "colours sizes"]]:
        ratios, light = self._cut(
            min(math.ceil(np.diff(_EDGES).max() * self.bandwidth * side / 2 / _SMEAR), _MOST_SIZES)
        )
        return ratios, light / light.sum(axis=1, keepdims=True)

    def _first_amplitudes(self) -> Float[np.ndarray, " colours"]:
        light = self._cut(_MOST_SIZES)[1].sum(axis=1)
        return np.sqrt(light / light.mean())

    def _factors_on(self, x: Complex[Values, "slices *shape"], lit: Bool[Array, "*shape"] | None = None) -> Any:
        """A fit holds them between two calls of `on_settle`."""
        if self.factors.size and lit is None:
            return self.factors
        whole = jnp.prod(jnp.asarray(x), axis=0)
        logarithm = jnp.log(abs2(whole) + 1e-6) / 2 + 1j * roughly_unwrapped(whole, lit)
        if lit is not None:
            logarithm = logarithm - jnp.mean(logarithm, where=lit)
        return jnp.stack([jnp.exp((ratio - 1) * logarithm) for ratio in self.ratios[::2].tolist()])

    def on_settle(self, waves: Waves, illumination: Illumination) -> tuple[Self, Waves]:
        return dataclasses.replace(self, factors=self._factors_on(waves.object, illumination.lit)), waves

    def on_report(self, waves: Waves) -> str:
        return f"a band of {self.bandwidth:.0%}, in {len(self.ratios)} parts"


def modes_a_colour(modes: int, colours: int) -> int:
    """How many of a probe's modes each colour has, whether they are its own or shared."""
    return modes if modes % colours else modes // colours


def count_colours(effects: Sequence[Effect | None]) -> int:
    """How many a model with these effects has."""
    return next((len(effect.ratios) for effect in effects if isinstance(effect, Spectrum)), 1)


def spectrum_in(entries: Entries) -> Spectrum | None:
    """The inverse of `on_save`."""
    for kind in (Lines, Band):
        if f"{kind.__name__}.factors" in entries:
            return kind(**{own.name: entries[f"{kind.__name__}.{own.name}"] for own in dataclasses.fields(kind)})  # type: ignore[arg-type]
    return None


def _lit_modes(probe: Complex[Values, "modes *window"]) -> Complex[Values, "lit *window"]:
    """Without the dark ones that a fit keeps as room for more."""
    return probe[np.asarray(probe).reshape(len(probe), -1).any(axis=1)] if is_concrete(probe) else probe
