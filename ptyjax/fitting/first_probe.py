"""Where a probe that is to be refined starts: a guess, aimed at the light, or the beams that the frames suggest."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.propagation import FarField, Propagator
from ..numerics.control import jit_hastily
from ..numerics.elementary import abs2, cis, cyclic_centre, divide, fill_gaps, frequency_grid, norm, phasor, sqrt

# Pairs of frames from which the defocus is measured.
_PAIRS = 64
# The least correlation between them that counts as seeing the same shadow image.
_SHADOW = 0.015
# The points along each side of the two grids on which that correlation is searched.
_COARSE_POINTS, _FINE_POINTS = 33, 9
# Light under this share of a typical bright pixel's is taken as scattered by the object, and not part of the beam.
_HALO = 0.02
# The diameters of the beams that are tried, as shares of the window: out of focus on either side, and behind a hole.
_DEFOCUSED, _HOLES = (0.35,), (0.25, 0.45)
_HOLE_ROUNDS = 20


@jit_hastily
def shadow_pairs(
    corners: Int[Array, "frames axes"], shifts: Float[Array, "frames axes"] | None, mean: Float[Array, "*detector"]
) -> tuple[Int[Array, "2 pairs"], Float[Array, "pairs axes"]]:
    """Pairs of frames that lie about a tenth of a window apart, in all directions, and the steps between them."""
    positions = corners.astype(mean.dtype) + (0.0 if shifts is None else shifts)
    first = np.linspace(0, len(positions) - 1, min(_PAIRS, len(positions))).astype(int)
    wanted = np.random.default_rng(0).normal(size=(len(first), mean.ndim)).astype(mean.dtype)
    wanted *= min(mean.shape) / 10 / np.linalg.norm(wanted, axis=1, keepdims=True)

    def partner(item: tuple[Array, Array]) -> Array:
        steps = positions - item[0]
        return jnp.argmin(jnp.where((steps != 0).any(axis=1), jnp.sum((steps - item[1]) ** 2, axis=1), jnp.inf))

    second = jax.lax.map(partner, (positions[first], wanted))
    return jnp.stack([first, second]), positions[first] - positions[second]


def _offsets(power: Float[Array, "*detector"]) -> Float[Array, "axes *detector"]:
    """Each pixel's frequency, counted from the beam's centre."""
    pairs = zip(frequency_grid(power.shape, power.dtype), cyclic_centre(power), strict=True)
    return jnp.stack(jnp.broadcast_arrays(*[(k - centre + 0.5) % 1 - 0.5 for k, centre in pairs]))


def _shadow(
    pairs: Float[Array, "2 pairs *detector"], steps: Float[Array, "pairs axes"], mean: Array, pupil: Float[Array, ""]
) -> tuple[Float[Array, "axes axes"], Float[Array, ""]]:
    """The defocus as a symmetric matrix S, in pixels squared, and the correlation that speaks for it.

    Under a defocused beam a frame is a shadow image, in which frequency k sees the object at position + S·k. So two
    nearby frames match after a shift of S⁻¹ times their distance. `pupil` is the beam's width in cycles a pixel.
    """
    axes, sides = mean.ndim, np.array(mean.shape, mean.dtype)

    def correlate(one: Array, other: Array) -> Array:
        one, other = (jnp.nan_to_num(sqrt(frame) - jnp.sqrt(mean)) for frame in (one, other))
        cross = jnp.conj(jnp.fft.fftn(one)) * jnp.fft.fftn(other)
        # The two signs share whatever makes all frames alike; the shadow is in one of them only.
        return divide(jnp.fft.ifftn(2j * cross.imag).real, norm(one) * norm(other))

    correlations = jax.vmap(correlate)(*pairs)

    def best(centre: Array, reach: Array, points: int) -> tuple[Array, Array]:
        free = list(itertools.combinations_with_replacement(range(axes), 2)) if axes == 2 else [(..., ...)]
        grid = np.zeros((points ** len(free), axes, axes), mean.dtype)
        for (a, b), values in zip(free, np.indices([points] * len(free)).reshape(len(free), -1), strict=True):
            unit = (
                np.eye(axes)
                if a is ...
                else np.maximum(*(np.outer(*np.eye(axes)[np.array(o)]) for o in ([a, b], [b, a])))
            )
            grid += (2 * values[:, None, None] / (points - 1) - 1) * unit
        inverses = centre + reach * grid

        def add(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            shifts = jnp.sum(inverses * item[1], axis=2) * sides
            return total + jax.scipy.ndimage.map_coordinates(item[0], list(shifts.T), order=1, mode="wrap"), None

        scores = jax.lax.scan(add, jnp.zeros(len(grid), mean.dtype), (correlations, steps))[0] / len(steps)
        return inverses[jnp.argmax(scores)], scores.max()

    reach = 0.6 * pupil / jnp.sqrt(jnp.mean(jnp.sum(steps**2, axis=1)))
    rough, _ = best(jnp.zeros((axes, axes), mean.dtype), reach, _COARSE_POINTS)
    inverse, score = best(rough, 2 * reach / (_COARSE_POINTS - 1), _FINE_POINTS)
    # The beam cannot be wider than its window.
    values, vectors = jnp.linalg.eigh(inverse)
    spreads = jnp.clip(divide(1, values), -sides.min() / pupil, sides.min() / pupil)
    return jnp.sum(vectors[:, None] * spreads * vectors, axis=2), score


@jax.jit
def probes_from_frames(
    pairs: Float[Array, "2 pairs *detector"],
    steps: Float[Array, "pairs axes"],
    mean: Float[Array, "*detector"],
    propagator: Propagator,
) -> list[Complex[Array, "1 *detector"]]:
    """Beams whose far field is like the mean frame, the likeliest first."""
    # A bad pixel takes its neighbours' mean, or it would leave a hole in the beam.
    bad = jnp.isnan(pairs).all(axis=(0, 1))
    filled = fill_gaps(jnp.where(bad, jnp.nan, mean), mean.ndim)
    if not isinstance(propagator, FarField):
        return [propagator.backward(jnp.sqrt(filled) + 0j)[None]]
    power = jnp.maximum(filled - jnp.where(bad, jnp.inf, mean).min(), 0)
    power = jnp.maximum(power - _HALO * jnp.sum(power**2) / power.sum(), 0)
    power = jnp.where(power.sum() > 0, power, filled)
    offsets, side = _offsets(power), min(mean.shape)
    pupil = 4 * jnp.sqrt(jnp.sum(power * offsets**2) / power.sum() / mean.ndim) + 1 / side

    def defocused(spread: Array) -> Array:
        return propagator.backward(jnp.sqrt(power) * cis(-np.pi * jnp.einsum("ab,a...,b...", spread, offsets, offsets)))

    def behind_hole(diameter: float) -> Array:
        """By alternate projections, from a flat wave. They also fill in what a beamstop hides."""
        places = np.indices(mean.shape).T - np.array(mean.shape) // 2
        hole = jnp.asarray(np.clip(diameter * side / 2 + 0.5 - np.linalg.norm(places, axis=-1), 0, 1).T, mean.dtype)

        def project(_: int, wave: Array) -> Array:
            field = jnp.fft.fftn(wave, norm="ortho")
            return hole * jnp.fft.ifftn(jnp.where(bad, field, jnp.sqrt(power) * phasor(field)), norm="ortho")

        flat = aim_probe(hole[None] * norm(jnp.sqrt(power)) / norm(hole) + 0j, mean, propagator)[0]
        return jax.lax.fori_loop(0, _HOLE_ROUNDS, project, flat)

    spread, score = _shadow(pairs, steps, mean, pupil)
    eye = jnp.eye(mean.ndim, dtype=mean.dtype)
    spreads = [jnp.where(score > _SHADOW, spread, 0), 0 * eye]
    spreads += [sign * share * side / pupil * eye for share in _DEFOCUSED for sign in (1, -1)]
    beams = [*map(defocused, spreads), *map(behind_hole, _HOLES)]
    seen = [jnp.sum(jnp.where(bad, 0, abs2(jnp.fft.fftn(beam, norm="ortho")))) for beam in beams]
    return [beam[None] * jnp.sqrt(mean.sum() / light) for beam, light in zip(beams, seen, strict=True)]


@jit_hastily
def aim_probe(
    probe: Complex[Array, "modes *window"], mean: Float[Array, "*detector"], propagator: Propagator
) -> Complex[Array, "modes *window"]:
    """Tilt a guess so that its far field falls where the light is."""
    if not isinstance(propagator, FarField):
        return probe
    own = abs2(propagator(probe[None], None, mean.shape)[0]).sum(axis=0) * (mean > 0)
    tilt = (cyclic_centre(mean) - cyclic_centre(own) + 0.5) % 1 - 0.5
    grids = frequency_grid(mean.shape, mean.dtype)
    # Light that is spread over the whole detector has no centre.
    peaked = jnp.stack([jnp.abs(jnp.sum(mean * cis(2 * np.pi * k))) for k in grids]) > 0.05 * mean.sum()
    pixels = jnp.indices(probe.shape[1:], mean.dtype)
    return probe * cis(2 * np.pi * jnp.sum(jnp.where(peaked, tilt, 0) * pixels.T, axis=-1).T)
