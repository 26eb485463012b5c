"""Angular synchronisation: the phases of x from the phase differences on its band."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..numerics.eigenvector import top_eigenvector
from ..numerics.elementary import abs2, divide, epsilon_of, filtered, peak_of, phasor, plane_wave_phase, sqrt
from ..numerics.implicit import Operator, fix_global_phase
from .band import Band, Shape, shifter, sum_over_lags

# A clean band takes tens of steps at any size. The cap serves noisy ones, whose top eigenvalues nearly coincide.
_MOST_STEPS = 1000


@eqx.filter_jit
def synchronize(band: Band) -> Complex[Array, "*shape"]:
    """The paper's phases: the top eigenvector of the band of unit phases X̃, normalised entry by entry."""
    diagonals = band.diagonals * (1 / peak_of(band.diagonals))
    size = sqrt(abs2(diagonals))
    nonzero = size > epsilon_of(size) ** 0.75  # Smaller entries are rounding, and their phases random.
    phases = Band(diagonals * divide(1, jnp.where(nonzero, size, 0)), band.window_shape)
    start = merge_blocks(jax.lax.stop_gradient(phases))
    return phasor(fix_global_phase(top_eigenvector(_PhaseBand(phases), start, _MOST_STEPS)))


class _PhaseBand(eqx.Module):
    """X̃. Once the phases of its top eigenvector are taken out, λ − X̃ is close to the band's graph Laplacian."""

    band: Band

    def apply(self, v: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
        return self.band.apply(v)

    def preconditioner(self, v: Complex[Array, "*shape"]) -> Operator:
        phases = phasor(v)
        ones = jnp.ones(len(self.band.diagonals), v.real.dtype)
        image = (jnp.conj(phases) * self.apply(phases)).real
        # Noise scatters the row sums and so localises the eigenvector. Slower modes than that must not be boosted.
        disorder = image.var() / (2 * len(ones))
        laplacian = laplacian_symbol(ones, self.band.window_shape, v.shape)
        slowest = jnp.min(jnp.where(laplacian > 0, laplacian, 2 * len(ones)))
        response = 1 / (laplacian + slowest + disorder)
        return lambda r: phases * filtered(jnp.conj(phases) * r, response)


def difference_symbol(lag: Int[Array, " axes"], like: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|1 − exp(2πi k·lag)|² on the FFT's grid, accurate at the lowest frequencies."""
    return 4 * jnp.sin(plane_wave_phase(lag, like.shape, like.dtype) / 2) ** 2


def laplacian_symbol(weights: Float[Array, " lags"], window_shape: Shape, shape: Shape) -> Float[Array, "*shape"]:
    """The eigenvalues of the cyclic graph Laplacian that joins j to j + r with the weight of lag r."""
    zero = jnp.zeros(shape, weights.dtype)
    return sum_over_lags(lambda lag, w: (w * difference_symbol(lag, zero), zero), weights, zero, window_shape)


def merge_blocks(band: Band) -> Complex[Array, "*shape"]:
    """Unit phases that agree with a weighted band, from log₂ N rounds of merging neighbouring blocks in pairs.

    Each round turns the second block of a pair to match the first across their border, then lets every pixel move
    towards its neighbours within the merged block. No slow mode has to diffuse, so any size takes a few passes.
    """
    shape = band.diagonals.shape[1:]
    coordinates = jnp.indices(shape, jnp.int32)
    like = band.diagonals[0]

    def block_of(bits: Array) -> Int[Array, "*shape"]:
        corners = [(coordinates[axis] >> bits[axis]) << bits[axis] for axis in range(len(shape))]
        return jnp.ravel_multi_index(corners, shape, mode="clip")

    def pull_within(block: Array, v: Array) -> Array:
        """X v without the main diagonal, and without the entries that join different blocks."""
        ahead = shifter(v, band.window_shape)
        block_ahead = shifter(block, band.window_shape)

        def terms(lag: Array, diagonal: Array) -> tuple[Array, Array]:
            diagonal = jnp.where((block_ahead(lag) == block) & lag.any(), diagonal, 0)
            return jnp.conj(diagonal) * ahead(lag), diagonal * v

        return sum_over_lags(terms, band.diagonals, like, band.window_shape)

    def merge(phases: Array, bits: Array) -> tuple[Array, None]:
        block = block_of(bits[1])
        second = block_of(bits[0]) != block
        votes = jnp.where(second, jnp.conj(phases) * pull_within(block, jnp.where(second, 0, phases)), 0)
        phases = jnp.where(
            second, phases * phasor(jnp.zeros(like.size, like.dtype).at[block].add(votes))[block], phases
        )
        pull = pull_within(block, phases)
        return phasor(pull + 0.25 * jnp.abs(pull) * phases), None  # Some inertia, or two pixels swap phases for ever.

    return jax.lax.scan(jax.checkpoint(merge), jnp.ones_like(like), jnp.asarray(_merge_schedule(shape)))[0]


def _merge_schedule(shape: Shape) -> Int[np.ndarray, "rounds 2 axes"]:
    """log₂ of the blocks' sides before and after each round. The axes take turns."""
    levels = [math.ceil(math.log2(d)) for d in shape]
    turns = [axis for level in range(max(levels)) for axis in range(len(shape)) if level < levels[axis]]
    steps = np.eye(len(shape), dtype=np.int32)[turns]
    after = np.cumsum(steps, axis=0, dtype=np.int32)
    return np.stack([after - steps, after], axis=1)
