"""What the solvers of the paper's setting share: scaling into the block SVD, and the answer's status."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..model.model import as_stored
from ..numerics.arrays import is_eager, without_gradients
from ..numerics.elementary import abs2, divide, epsilon_of, sqrt
from ..result.result import Result
from ..stages.band import energy
from ..stages.connectivity import is_disconnected
from ..stages.general_completion import fit_object, lifted_misfit
from ..stages.inversion import Spectra, block_svd, mean_frame
from ..stages.noise import noise_ceiling, split_residual
from ..status import Status, first_flag, flags
from .problem import Problem

# A fit is above the noise from this ratio on. The noise estimate has already discounted what chance can explain.
_NOISE_RATIO = 1.15
MOST_ERROR = 0.25
"""An image is in doubt if the noise alone is expected to leave this relative error."""
# Or if it is this far from the object that fits the frames best.
_MOST_DISTANCE = 0.15
# From this misfit on, a direct method's may be the window's fault, and a least-squares fit is asked.
_LARGE_MISFIT = 0.03

_LOCAL_MINIMUM = "Another object fits them better, so this one is a local minimum. Use the default solver."
_WINDOW = "The window or the order of the frames is the likeliest cause."
_DIRECT = "A direct method does not fit the noise: try another epsilon, or the default solver."
_TOO_SMALL = "Epsilon is so small that the inverse amplifies the noise: raise it, or use the default solver."
_TOO_LARGE = "Too much is lost below epsilon: lower it, or use general completion or the default solver."


class Answer(NamedTuple):
    """What a method found. The history holds misfits."""

    object: Complex[Array, "*shape"]
    history: Float[Array, " steps"] | None = None
    epsilon: Float[Array, ""] | None = None
    status: Int[Array, ""] | int = 0
    excess_error: Float[Array, ""] | None = None
    """As in `Result`."""
    known: Float[Array, "lags *shape"] | None = None
    """As in `Inverse`, for a direct method."""


class Lifted(NamedTuple):
    """A result, and what tells the causes of a misfit apart."""

    result: Result
    is_noise_amplified: Bool[Array, ""] | None
    """For a direct method: whether the kept coefficients add more error than the lost ones."""

    def with_cause(self, problem: Problem) -> Result:
        """The result with the likeliest cause of its flags, as far as the values are at hand."""
        return dataclasses.replace(self.result, _cause=self._cause(problem))

    def _cause(self, problem: Problem) -> str:
        is_direct = self.is_noise_amplified is not None
        result, problem = without_gradients((self.result, problem))
        if not is_eager(result, problem):
            return _DIRECT if is_direct else ""
        if int(result.status) & Status.AMBIGUOUS:
            return _LOCAL_MINIMUM
        if first_flag(Status(int(result.status))) is not Status.ABOVE_NOISE:
            return ""
        if not is_direct:
            return _WINDOW
        if result.misfit > _LARGE_MISFIT:
            best = least_squares(problem, None, result.background is not None).result
            if int(best.status) & Status.ABOVE_NOISE:
                return _WINDOW
        return _TOO_SMALL if self.is_noise_amplified else _TOO_LARGE


def solve_lifted(problem: Problem, name: str, method: Callable[[Spectra], Answer], background: bool = False) -> Lifted:
    """Run a method on the normalised problem's spectra, and return its answer in the data's units, with a status."""
    normal, unit, brightness = problem.normalised()
    spectra = block_svd(normal.grid(), normal.probe[0], background)
    answer = method(spectra)
    x = answer.object

    frequencies = math.prod(spectra.detector)
    residual = spectra.residual(x)
    spare = x.size * (frequencies - 2.0 * len(residual) + 1) * spectra.spare_power
    misfit = sqrt(divide(energy(residual) + spare, frequencies * abs2(normal.frames).sum()))
    split = split_residual(spectra, residual)
    noise = jnp.minimum(split.noise, noise_ceiling(spectra, residual))
    ratio = sqrt(split.total / noise)
    # A fit that reaches the noise takes up as much of it as it has unknowns.
    reached = jnp.clip((_NOISE_RATIO - ratio) / (_NOISE_RATIO - 1), 0, 1)
    variance = noise / jnp.maximum(frequencies - 2 * reached, 1)
    is_above_noise = (ratio > _NOISE_RATIO) & (misfit > epsilon_of(x) ** 0.7)
    status = flags(
        {
            Status.NOT_FINITE: ~jnp.isfinite(misfit),
            Status.ABOVE_NOISE: is_above_noise,
            Status.UNRELIABLE: ~(_error_by_noise(x, spectra, frequencies * variance) < MOST_ERROR) & ~is_above_noise,
            Status.DISCONNECTED: is_disconnected(x, spectra, noise),
            Status.AMBIGUOUS: answer.excess_error is not None and answer.excess_error > _MOST_DISTANCE,
        }
    )
    result = Result(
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
        excess_error=answer.excess_error,
        background=unit * _background(normal, x) if background else None,
    )
    is_amplified = None if answer.known is None else _is_noise_amplified(spectra, answer.known, noise)
    return Lifted(result, is_amplified)


@eqx.filter_jit
def least_squares(problem: Problem, start: Complex[Array, "*shape"] | None, background: bool) -> Lifted:
    """General completion, or else a start, and then Newton's refinement."""
    _, unit, brightness = problem.normalised()

    def complete_and_refine(spectra: Spectra) -> Answer:
        scaled = None if start is None else (start * (brightness / jnp.sqrt(unit))).astype(spectra.data.dtype)
        x, values = fit_object(spectra, start=scaled)
        return Answer(x, sqrt(divide(2 * values, energy(spectra.data))))

    return solve_lifted(problem, "Auto", complete_and_refine, background)


def _error_by_noise(x: Complex[Array, "*shape"], spectra: Spectra, noise: Float[Array, ""]) -> Float[Array, ""]:
    """About 0.9 of the Cramér–Rao bound at x, for coefficients of this variance. It is NaN for a zero object."""
    x, spectra, noise = jax.lax.stop_gradient((x, spectra, noise))
    return jnp.sqrt(noise * lifted_misfit(spectra).rough_inverse_trace(x) / abs2(x).sum())


def _is_noise_amplified(
    spectra: Spectra, known: Float[Array, "lags *shape"], noise: Float[Array, ""]
) -> Bool[Array, ""]:
    """Completion recovers most of what is lost, so that counts for a tenth."""
    strengths = abs2(spectra.transfer)
    typical = divide(abs2(spectra.data[1:]).sum(), strengths[1:].sum())
    is_seen = strengths.max(range(1, strengths.ndim), keepdims=True) > 0
    return noise * divide(known**2, strengths).sum() > 0.1 * typical * jnp.sum(is_seen * (1 - known) ** 2)


def _background(normal: Problem, x: Complex[Array, "*shape"]) -> Float[Array, "*detector"]:
    """What the object leaves of the mean frame, laid out like one."""
    own = as_stored(mean_frame(x, normal.probe[0], normal.detector), normal.scan)
    return jnp.maximum(normal.frames.mean(axis=0) - own, 0)
