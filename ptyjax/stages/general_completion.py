"""Completion of any number of lost coefficients, by fitting a rank-one band to those that were seen."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..numerics.elementary import abs2, divide, peak_of
from ..numerics.implicit import fix_global_phase
from .band import Band, from_spectra, lift, to_spectra
from .inversion import Inverse, Spectra
from .misfit import LiftedMisfit
from .noise import split_residual
from .refinement import refine
from .synchronization import merge_blocks

# More rounds, or more sweeps in each, no longer change how often the refinement starts in the right basin.
_ROUNDS = 6
_SWEEPS = 3
# A full sweep overshoots: scaling x by 1 + e asks for 1 − e.
_RELAXATION = 0.6


@eqx.filter_jit
def complete_general(inverse: Inverse) -> Band:
    """Fill in the lost coefficients from the object whose band best fits the kept ones.

    It needs neither a whole diagonal nor a bound on the losses, and without noise it is exact as long as the kept
    coefficients determine the object.
    """
    if inverse._raster is not None:
        return inverse._raster.completed()
    band = inverse.band
    known = inverse.known
    kept = to_spectra(band.diagonals)
    scale = peak_of(kept)
    # Weighting by the singular values makes the noise white again.
    gain = known * inverse.singular_values
    data = kept * inverse.singular_values * (1 / scale)
    detector = tuple(2 * n - 1 for n in band.window_shape)
    transfer = gain.astype(data.dtype)
    x, _ = fit_object(Spectra(data, transfer, jnp.zeros_like(scale), band.window_shape, detector, observed=known))
    filling = scale * to_spectra(lift(x, band.window_shape).diagonals)
    return band.with_diagonals(from_spectra(kept + (1 - known) * filling))


def fit_object(
    spectra: Spectra, start: Complex[Array, "*shape"] | None = None
) -> tuple[Complex[Array, "*shape"], Float[Array, " steps"]]:
    """The least-squares object, and the misfit after each step of its refinement."""
    if start is None:
        start = rank_one_estimate(jax.lax.stop_gradient(spectra))
    x, history = refine(lifted_misfit(spectra), start)
    return fix_global_phase(x), history


def lifted_misfit(spectra: Spectra) -> LiftedMisfit:
    """The least-squares misfit of the observed coefficients."""
    return LiftedMisfit(spectra.transfer, spectra.data, spectra.window_shape, local=spectra.observed is None)


def rank_one_estimate(spectra: Spectra) -> Complex[Array, "*shape"]:
    """An object close enough to refine, from rounds of shrinking, synchronising and lifting.

    Each round takes a coefficient from the data as far as its singular value stands above the noise, and otherwise
    from the last round's object: a Wiener filter whose prior is that object. The first round's object is zero.
    """
    strength = abs2(spectra.transfer)

    def improve(x: Array, _: None) -> tuple[Array, None]:
        residual = spectra.residual(x)
        split = split_residual(spectra, residual)
        damping = divide(split.noise, jnp.maximum(split.error, 0.3 * split.noise))
        correction = from_spectra(jnp.conj(spectra.transfer) * residual * divide(1, strength + damping))
        band = Band(lift(x, spectra.window_shape).diagonals + correction, spectra.window_shape)
        trust = divide(strength, strength + damping).mean(range(1, strength.ndim), keepdims=True)
        return nearest_object(band, trust / (1.02 - trust)), None

    return jax.lax.scan(improve, jnp.zeros_like(spectra.data[0]), length=_ROUNDS)[0]


def nearest_object(band: Band, weights: Float[Array, "lags *#shape"]) -> Complex[Array, "*shape"]:
    """An x with x xᴴ near the band. Its phases are merged afresh, so an earlier round's wrong turn is not inherited."""
    weighted = Band(weights * band.diagonals, band.window_shape)
    support = Band(jnp.broadcast_to(weights, band.diagonals.shape).astype(band.diagonals.dtype), band.window_shape)
    power = band.diagonals[0].real

    def sweep(x: Array, _: None) -> tuple[Array, None]:
        neighbours = support.apply(abs2(x)).real
        best = weighted.apply(x) * divide(1, neighbours + 1e-6 * neighbours.mean())
        return x + _RELAXATION * (best - x), None

    start = jnp.sqrt(jnp.maximum(power, 0.02 * jnp.abs(power).mean())) * merge_blocks(weighted)
    return jax.lax.scan(jax.checkpoint(sweep), start, length=_SWEEPS)[0]
