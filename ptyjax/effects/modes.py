"""A beam that is only partly coherent: a mixed state, whose modes add in intensity."""

import functools
import itertools
import operator
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Int

from ..model.effect import Effect, Setting, Waves
from ..numerics.compiling import namespace
from ..numerics.elementary import abs2, divide, inner, norm, sqrt

# A new mode starts with this share of the power.
_NEW_MODE = 0.03


class Modes(Effect):
    """The probe has this many modes, which are fitted as the probe is. Any others are dark, and so have no slope."""

    count: Int[Any, ""]
    held = ("count",)

    def on_begin(self, waves: Waves, setting: Setting) -> tuple["Modes", Waves]:
        xp, count = namespace(waves), int(self.count)
        given = xp.pad(waves.probe, [(0, max(count - len(waves.probe), 0))] + [(0, 0)] * (waves.probe.ndim - 1))
        found, total = list(given), norm(given)
        for n, mode in zip(range(1, count), _variations(given[0]), strict=False):
            for other in found[:n]:
                mode = mode - other * divide(inner(other, mode), abs2(other).sum())
            found[n] = xp.where(norm(found[n]) > 0, found[n], mode * divide(_NEW_MODE**0.5 * total, norm(mode)))
        return self, waves._replace(probe=xp.stack(found) * (total / norm(xp.stack(found))))

    def on_save(self, waves: Waves, setting: Setting) -> tuple[dict[str, Array], Waves]:
        return {}, waves._replace(probe=orthogonal_modes(waves.probe))

    def on_report(self, waves: Waves) -> str:
        return f"{len(waves.probe)} modes" if len(waves.probe) > 1 else ""


def _variations(first: Complex[Array, "*window"]) -> Any:
    """The first mode times low powers of the coordinates, as a slightly unsteady beam would have."""
    xp, power = namespace(first), abs2(first) / abs2(first).sum()
    offsets = [along - xp.sum(power * along) for along in np.indices(first.shape, power.dtype)]
    offsets = [xp.tanh(along * divide(0.5, sqrt(xp.sum(power * along**2)))) for along in offsets]
    # Each factor has something of every axis, so that even one new mode can grow in whichever direction is needed.
    offsets = [(1 - 1j) * along + 1j * sum(offsets) for along in offsets]
    products = (c for n in itertools.count(1) for c in itertools.combinations_with_replacement(offsets, n))
    return (functools.reduce(operator.mul, factors, first) for factors in products)


def orthogonal_modes(probe: Complex[Array, "modes *window"]) -> Complex[Array, "modes *window"]:
    """The same mixed state as orthogonal modes, the brightest first."""
    if len(probe) == 1:
        return probe
    flat = probe.reshape(len(probe), -1)
    _, vectors = namespace(probe).linalg.eigh((flat[:, None] * flat.conj()).sum(axis=2))
    return (vectors[:, ::-1, None].conj() * flat[:, None]).sum(axis=0).reshape(probe.shape)
