"""A beam that is only partly coherent: a mixed state, whose modes add in intensity."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..model.effect import Effect, Order, Setting, Waves
from ..numerics.elementary import abs2, divide, inner, norm, sqrt

# A new mode starts with this share of the power.
_NEW_MODE = 0.03
# Unasked, a fit goes on to no more modes once it has this many.
_MOST_TRIED = 7


class Modes(Effect):
    """The probe has this many modes. They are fitted as the probe is, so the effect has no array of its own."""

    count: int = eqx.field(static=True)
    _order, _repeats, _may_idle, _grows_slowly = Order.MODES, True, True, True

    def _freed(self, waves: Waves, setting: Setting) -> tuple["Modes", Waves]:
        return self, waves._replace(probe=with_modes(waves.probe, self.count))

    def _idling(self, waves: Waves) -> tuple["Modes", Waves]:
        """A mode without light has no gradient."""
        dark = [(0, max(self.count - len(waves.probe), 0))] + [(0, 0)] * (waves.probe.ndim - 1)
        return self, waves._replace(probe=jnp.pad(waves.probe, dark))

    def _settled(self, waves: Waves, setting: Setting) -> tuple["Modes", Waves]:
        return self, waves._replace(probe=orthogonal_modes(waves.probe))

    def _further(self, waves: Waves) -> list[Effect]:
        return [Modes(self.count + 1 + self.count // 3)] if self.count < _MOST_TRIED else []

    def _words(self, waves: Waves) -> str:
        return f"{len(waves.probe)} modes" if len(waves.probe) > 1 else ""


def with_modes(probe: Complex[Array, "given *window"], modes: int) -> Complex[Array, "modes *window"]:
    """Add faint modes: the first one times low powers of the coordinates, as a slightly unsteady beam would have."""
    first, total = probe[0], norm(probe)
    power = abs2(first) / abs2(first).sum()
    offsets = [along - jnp.sum(power * along) for along in jnp.indices(first.shape, power.dtype)]
    offsets = [jnp.tanh(along * divide(0.5, sqrt(jnp.sum(power * along**2)))) for along in offsets]
    # Each factor has something of every axis, so that even one new mode can grow in whichever direction is needed.
    offsets = [(1 - 1j) * along + 1j * sum(offsets) for along in offsets]
    products = (c for n in itertools.count(1) for c in itertools.combinations_with_replacement(offsets, n))
    found = list(probe)
    for factors in itertools.islice(products, modes - len(probe)):
        mode = jax.tree.reduce(jnp.multiply, list(factors)) * first
        for other in found:
            mode = mode - other * divide(inner(other, mode), abs2(other).sum())
        found.append(mode * divide(_NEW_MODE**0.5 * total, norm(mode)))
    return jnp.stack(found) * (total / norm(jnp.stack(found)))


def orthogonal_modes(probe: Complex[Array, "modes *window"]) -> Complex[Array, "modes *window"]:
    """The same mixed state as orthogonal modes, the brightest first."""
    if len(probe) == 1:
        return probe
    flat = probe.reshape(len(probe), -1)
    _, vectors = jnp.linalg.eigh(jnp.matmul(flat, jnp.conj(flat).T, precision="highest"))
    return jnp.matmul(jnp.conj(vectors[:, ::-1]).T, flat, precision="highest").reshape(probe.shape)
