"""A beam that is only partly coherent: a mixed state, whose modes add in intensity."""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Int

from ..model.effect import Effect, Entries, Setting, Waves, array_field
from ..numerics.arrays import Values, namespace
from ..numerics.elementary import abs2, divide, inner, norm, sqrt

# A new mode starts with this share of the power.
_NEW_MODE = 0.03


class Modes(Effect):
    """The probe has this many modes, which are fitted as the probe is. Any others are dark, and so have no gradient."""

    count: Int[Values, ""] = array_field(1)

    colours: int = eqx.field(static=True, default=1)
    """Each of so many colours of a `Spectrum` has that many."""

    held = ("count",)

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Modes", Waves]:
        return self, self._for_each_colour(self._with_more, waves)

    def _for_each_colour(self, change: Callable[[Values], Values], waves: Waves) -> Waves:
        probes = namespace(waves).stack([change(waves.probe[k :: self.colours]) for k in range(self.colours)], axis=1)
        return waves._replace(probe=probes.reshape(-1, *probes.shape[2:]))

    def _with_more(self, probe: Complex[Values, "modes *window"]) -> Complex[Values, "more *window"]:
        """Each dark mode becomes a variation of the first, orthogonal to those before it."""
        xp = namespace(probe)
        count = int(self.count)
        total = norm(probe)
        modes = [*probe, *[0 * probe[0]] * (count - len(probe))]
        for n, new in zip(range(1, count), _variations(modes[0]), strict=False):
            for earlier in modes[:n]:
                new = new - earlier * divide(inner(earlier, new), abs2(earlier).sum())
            modes[n] = xp.where(norm(modes[n]) > 0, modes[n], new * divide(_NEW_MODE**0.5 * total, norm(new)))
        probe = xp.stack(modes)
        return probe * (total / norm(probe))

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {}, self._for_each_colour(orthogonal_modes, waves)

    def on_report(self, waves: Waves) -> str:
        count = len(waves.probe) // self.colours
        return f"{count} modes" if count > 1 else ""


MORE_MODES = tuple(Modes(np.array(count)) for count in (2, 3, 4, 6))
"""The numbers that are tried in turn."""


def _variations(first: Complex[Values, "*window"]) -> Iterator[Complex[Values, "*window"]]:
    """The first mode times low powers of the coordinates, as a slightly unsteady beam would have."""
    xp = namespace(first)
    power = abs2(first) / abs2(first).sum()
    offsets = [along - xp.sum(power * along) for along in np.indices(first.shape, power.dtype)]
    bounded = [xp.tanh(along * divide(0.5, sqrt(xp.sum(power * along**2)))) for along in offsets]
    # Each factor has something of every axis, so that even one new mode can grow in whichever direction is needed.
    factors = [(1 - 1j) * along + 1j * sum(bounded) for along in bounded]
    for degree in itertools.count(1):
        for some in itertools.combinations_with_replacement(factors, degree):
            yield functools.reduce(operator.mul, some, first)


def orthogonal_modes(probe: Complex[Values, "modes *window"]) -> Complex[Values, "modes *window"]:
    """The same mixed state as orthogonal modes, the brightest first."""
    if len(probe) == 1:
        return probe
    flat = probe.reshape(len(probe), -1)
    _, vectors = namespace(probe).linalg.eigh((flat[:, None] * flat.conj()).sum(axis=2))
    return (vectors[:, ::-1, None].conj() * flat[:, None]).sum(axis=0).reshape(probe.shape)
