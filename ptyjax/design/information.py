"""How much the frames of an experiment tell about each frequency of the phase.

A ripple of frequency q changes the detector's amplitudes by R(k) = i (conj(u) Ψ(k − q) − u conj(Ψ(k + q))) / 2, where Ψ
is the wave and u its phasor, and its Fisher information is 4 Σ |R|² a photon. A scan with the reciprocal lattice G
confuses q only with q + G. So the Fisher matrix, averaged over patches of the specimen, falls into small blocks.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..model.propagation import tilt_ramp
from ..numerics.elementary import abs2, sqrt
from .experiment import Experiment
from .specimens import RINGS, Ensemble

# The aliases of a frequency that are kept. It is itself in the middle, and reversing the list changes their signs.
_ALIASES = np.indices((3, 3), np.int32).reshape(2, -1).T - 1
_OWN = len(_ALIASES) // 2
_FREQUENCIES = 44
_HIGHEST = 0.48
# Each patch stands for one in so many of the detector's pixels.
_STRIDE = 8


@functools.cache
def _offsets(detector: tuple[int, ...]) -> Int[np.ndarray, "frequencies 2"]:
    """Detector pixels on a spiral, each further out than the last."""
    n = np.arange(_FREQUENCIES)
    radii = (min(detector) ** -0.5 + (_HIGHEST**0.5 - min(detector) ** -0.5) * n / n[-1]) ** 2
    offsets = np.round(radii[:, None] * np.c_[np.cos(1.2 * n), np.sin(1.2 * n)] * detector).astype(np.int32)
    return offsets[np.unique(np.linalg.norm(offsets / detector, axis=1), return_index=True)[1]]


def frequencies(detector: tuple[int, ...]) -> Float[np.ndarray, "frequencies 2"]:
    """Those at which the information is computed, in cycles a pixel."""
    return _offsets(detector) / detector


def information(
    experiment: Experiment, specimen: Ensemble, dose: Float[Array, ""], wave_variance: Float[Array, "rows columns"]
) -> Float[Array, " frequencies"]:
    """Over the most that any measurement of phase can have, which is 4 a photon.

    The amplitude and the aliases are unknown too, within the specimen's own spectra. `dose` is in photons a pixel, and
    `wave_variance` is the variance of the fitted wave at each detector pixel: where that is all there is, no phase is
    known.
    """
    shape = experiment.detector
    count = len(specimen.patches)
    lattice = _ALIASES * (experiment.pixel_size / experiment.step)
    waves = jnp.fft.fft2(
        experiment.probe() * specimen.patches * tilt_ramp(lattice * np.array(shape), shape), norm="ortho"
    )
    patch, row, column = np.nonzero(np.tensordot([1, 1, 3], np.indices((count, *shape)), 1) % _STRIDE == 0)
    own = waves[_OWN, patch, row, column]
    good = ~jnp.fft.ifftshift(experiment.mask)[row, column]
    phasors = (good * own / sqrt(abs2(own) + wave_variance[row, column] + 1e-12))[:, None]
    table = waves.reshape(len(_ALIASES), -1).T

    def at(offset: Int[Array, " 2"]) -> Complex[Array, "rows aliases"]:
        return table[(patch * shape[0] + (row + offset[0]) % shape[0]) * shape[1] + (column + offset[1]) % shape[1]]

    @jax.checkpoint
    def block(offset: Int[Array, " 2"]) -> Float[Array, ""]:
        q = offset / np.array(shape) + lattice
        on_grid = jax.nn.sigmoid((0.5 - jnp.abs(q)) / 0.02).prod(axis=1).at[_OWN].set(1)  # The grid ends at one half.
        behind = jnp.conj(phasors) * at(-offset)
        ahead = phasors * jnp.conj(at(offset)[:, ::-1])
        responses = jnp.concatenate([1j * on_grid * (behind - ahead), on_grid * (behind + ahead)], axis=1)
        fisher = jnp.matmul(responses.conj().T, responses, precision="highest") * (_STRIDE / count / 4)
        radii = jnp.log(jnp.sum(q**2, axis=1) + 1e-8) / 2
        priors = jnp.concatenate([jnp.exp(-jnp.interp(radii, np.log(RINGS), _smooth(p))) for p in specimen.power])
        priors = priors.at[len(_ALIASES) :].multiply(experiment.voltage is not None)
        return _left_for(_OWN, fisher + jnp.diag((priors / (4 * dose)).at[_OWN].set(0) + 1e-6))

    return jax.lax.map(block, _offsets(shape))


def _smooth(power: Float[Array, " rings"]) -> Float[Array, " rings"]:
    """The logarithm, without a crystal's peaks, of which no prior knows."""
    return jnp.log(jnp.convolve(jnp.pad(power, 5, "edge"), jnp.ones(11) / 11, "valid"))


def _left_for(index: int, fisher: Complex[Array, "n n"]) -> Float[Array, ""]:
    """The information about one unknown, when the others are unknown too."""

    def eliminate(matrix: Array, n: Any) -> tuple[Array, None]:
        return matrix - jnp.outer(matrix[:, n], matrix[n]) / matrix[n, n].real, None

    return jnp.abs(jax.lax.scan(eliminate, fisher, np.delete(np.arange(len(fisher)), index))[0][index, index].real)
