"""A beam that is only partly coherent: a mixed state, whose modes add in intensity."""

import functools
import itertools
import operator
from collections.abc import Iterator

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

    held = ("count",)

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Modes", Waves]:
        """Each dark mode becomes a variation of the first, orthogonal to those before it."""
        xp = namespace(waves)
        count = int(self.count)
        total = norm(waves.probe)
        modes = [*waves.probe, *[0 * waves.probe[0]] * (count - len(waves.probe))]
        for n, new in zip(range(1, count), _variations(modes[0]), strict=False):
            for earlier in modes[:n]:
                new = new - earlier * divide(inner(earlier, new), abs2(earlier).sum())
            modes[n] = xp.where(norm(modes[n]) > 0, modes[n], new * divide(_NEW_MODE**0.5 * total, norm(new)))
        probe = xp.stack(modes)
        return self, waves._replace(probe=probe * (total / norm(probe)))

    def on_save(self, waves: Waves, setting: Setting) -> tuple[Entries, Waves]:
        return {}, waves._replace(probe=orthogonal_modes(waves.probe))

    def on_report(self, waves: Waves) -> str:
        return f"{len(waves.probe)} modes" if len(waves.probe) > 1 else ""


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
