"""What the solvers of the paper's setting share: scaling into the block SVD, and the answer's status."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..numerics.elementary import divide, epsilon_of, sqrt
from ..result.result import Result
from ..stages.band import energy
from ..stages.connectivity import is_disconnected
from ..stages.inversion import Spectra, block_svd
from ..stages.noise import noise_ceiling, split_residual
from ..status import Status, flags
from .problem import Problem

# A fit is above the noise from this ratio on. The noise estimate has already discounted what chance can explain.
_NOISE_RATIO = 1.15


class Answer(NamedTuple):
    """What a method found. The history holds misfits."""

    object: Complex[Array, "*shape"]
    history: Float[Array, " steps"] | None = None
    epsilon: Float[Array, ""] | None = None
    status: Int[Array, ""] | int = 0


def solve_lifted(problem: Problem, name: str, method: Callable[[Spectra], Answer]) -> Result:
    """Run a method on the normalised problem's spectra, and return its answer in the data's units, with a status."""
    normal, unit, brightness = problem.normalised()
    spectra = block_svd(normal.grid(), normal.probe[0])
    answer = method(spectra)
    x = answer.object

    frequencies = math.prod(spectra.detector)
    residual = spectra.residual(x)
    spare = x.size * (frequencies - 2.0 * len(residual) + 1) * spectra.spare_power
    misfit = sqrt(divide(energy(residual) + spare, energy(spectra.data) + spare))
    split = split_residual(spectra, residual)
    noise = jnp.minimum(split.noise, noise_ceiling(spectra, residual))
    ratio = sqrt(split.total / noise)
    # A fit that reaches the noise takes up as much of it as it has unknowns.
    reached = jnp.clip((_NOISE_RATIO - ratio) / (_NOISE_RATIO - 1), 0, 1)
    variance = noise / jnp.maximum(frequencies - 2 * reached, 1)
    status = flags(
        {
            Status.NOT_FINITE: ~jnp.isfinite(misfit),
            Status.ABOVE_NOISE: (ratio > _NOISE_RATIO) & (misfit > epsilon_of(x) ** 0.7),
            Status.DISCONNECTED: is_disconnected(x, spectra, noise),
        }
    )
    return Result(
        object=x * (jnp.sqrt(unit) / brightness),
        probe=problem.probe,
        positions=jnp.asarray(problem.scan.positions, misfit.dtype),
        misfit=misfit,
        noise=unit * jnp.sqrt(variance),
        noise_ratio=ratio,
        status=status | answer.status,
        history=jax.lax.stop_gradient(misfit[None] if answer.history is None else answer.history),
        solver=name,
        _layout=problem.layout,
        pixel_size=problem.scan.pixel_size,
        epsilon=answer.epsilon,
    )
