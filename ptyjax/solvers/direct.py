"""The paper's two algorithms."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..stages.completion import complete
from ..stages.inversion import Inverse, Spectra, as_epsilon, truncate
from ..stages.magnitude import MagnitudeMethod, magnitudes, require_magnitude_method
from ..stages.synchronization import synchronize
from .lifted import Answer, solve_lifted
from .problem import Listener, Problem, Solver
from .result import Result, Status, flags


class BlockPR(Solver):
    """Algorithm 1: invert, then synchronise. Lost coefficients stay zero.

    Args:
        epsilon: Singular values up to this fraction of the largest are lost, as are those that are only rounding.
        smooth: Replace the threshold by a gate with a gradient in `epsilon`.
        magnitudes: "block" as in the paper's experiments, or "diagonal" as in its algorithm boxes.
    """

    epsilon: Float[Array, ""]
    smooth: bool = eqx.field(static=True)
    magnitudes: MagnitudeMethod = eqx.field(static=True)

    def __init__(
        self, epsilon: Float[ArrayLike, ""] = 0.0, *, smooth: bool = False, magnitudes: MagnitudeMethod = "block"
    ) -> None:
        require_magnitude_method(magnitudes)
        self.epsilon, self.smooth, self.magnitudes = as_epsilon(epsilon), smooth, magnitudes

    def _algorithm(self, spectra: Spectra) -> Answer:
        inverse = truncate(spectra, self.epsilon, self.smooth)
        x = magnitudes(inverse.band, self.magnitudes) * synchronize(inverse.band)
        return Answer(x, epsilon=self.epsilon, status=_lost_diagonals(inverse))

    def _solve(self, problem: Problem, listener: Listener | None) -> Result:
        problem.require_liftable("BlockPR")
        return _run(self, problem)


class SubspaceCompletion(Solver):
    """Algorithm 2: invert, complete the lost subspace, then synchronise. The arguments are those of `BlockPR`."""

    epsilon: Float[Array, ""]
    smooth: bool = eqx.field(static=True)
    magnitudes: MagnitudeMethod = eqx.field(static=True)

    def __init__(
        self, epsilon: Float[ArrayLike, ""] = 0.0, *, smooth: bool = False, magnitudes: MagnitudeMethod = "block"
    ) -> None:
        require_magnitude_method(magnitudes)
        self.epsilon, self.smooth, self.magnitudes = as_epsilon(epsilon), smooth, magnitudes

    def _algorithm(self, spectra: Spectra) -> Answer:
        inverse = truncate(spectra, self.epsilon, self.smooth)  # steps 1 and 2
        band = complete(inverse)  # steps 3 and 4
        phases = synchronize(band)  # steps 5 and 6
        x = magnitudes(band, self.magnitudes) * phases  # step 7
        return Answer(x, epsilon=self.epsilon, status=_lost_diagonals(inverse))

    def _solve(self, problem: Problem, listener: Listener | None) -> Result:
        problem.require_liftable("SubspaceCompletion")
        return _run(self, problem)


@eqx.filter_jit
def _run(solver: BlockPR | SubspaceCompletion, problem: Problem) -> Result:
    return solve_lifted(problem, type(solver).__name__, solver._algorithm)


def _lost_diagonals(inverse: Inverse) -> Int[Array, ""]:
    """Flag the diagonals that the threshold removed. Those that the window never saw are not its fault."""
    axes = tuple(range(1, inverse.known.ndim))
    removed = (inverse.known.max(axes) < 0.5) & (inverse.singular_values.max(axes) > 1e-6)
    return flags({Status.LOST_DIAGONALS: jnp.any(removed)})
