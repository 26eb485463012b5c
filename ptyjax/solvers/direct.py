"""The paper's two algorithms."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..errors import InputError
from ..progress import Listener
from ..result.result import Result
from ..stages.completion import complete
from ..stages.general_completion import complete_general
from ..stages.inversion import Inverse, Spectra, as_epsilon, truncate
from ..stages.magnitude import MagnitudeMethod, magnitudes, require_magnitude_method
from ..stages.synchronization import synchronize
from ..stages.threshold import choose_threshold
from ..status import Status, flags
from .lifted import Answer, Lifted, solve_lifted
from .problem import Problem
from .raster import solve_raster
from .solver import Solver, assess_object


class _Direct(Solver):
    def _streams(self, problem: Problem) -> bool:
        return problem.instrument.direct_solver() is not None and not problem.has_lifted_start


class BlockPR(_Direct):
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
        self.epsilon = as_epsilon(epsilon)
        self.smooth = smooth
        self.magnitudes = magnitudes

    def _with(self, epsilon: Float[Array, ""], smooth: bool) -> "BlockPR":
        return BlockPR(epsilon, smooth=smooth, magnitudes=self.magnitudes)

    def _algorithm(self, spectra: Spectra) -> Answer:
        inverse = truncate(spectra, self.epsilon, self.smooth)
        x = magnitudes(inverse.band, self.magnitudes) * synchronize(inverse.band)
        return Answer(x, epsilon=self.epsilon, status=_lost_diagonals(inverse), known=inverse.known)

    def _solve(self, problem: Problem, start: Result | None, listener: Listener | None) -> Result:
        return _solve(self, problem, start)


class SubspaceCompletion(_Direct):
    """Algorithm 2: invert, complete the lost subspace, then synchronise.

    Args:
        epsilon: As for `BlockPR`. Without one it is chosen from the data, and reported in the result.
        smooth: As for `BlockPR`.
        magnitudes: As for `BlockPR`.
        general: Use `complete_general`, which is exact for any number of lost coefficients, not the paper's `complete`.
        background: Allow for unknown counts that are the same in every frame. They cost every diagonal its zero
            frequency, so this implies `general`. It needs every cyclic shift.
    """

    epsilon: Float[Array, ""] | None
    smooth: bool = eqx.field(static=True)
    magnitudes: MagnitudeMethod = eqx.field(static=True)
    general: bool = eqx.field(static=True)
    background: bool = eqx.field(static=True)

    def __init__(
        self,
        epsilon: Float[ArrayLike, ""] | None = None,
        *,
        smooth: bool = False,
        magnitudes: MagnitudeMethod = "block",
        general: bool = False,
        background: bool = False,
    ) -> None:
        require_magnitude_method(magnitudes)
        self.epsilon = None if epsilon is None else as_epsilon(epsilon)
        self.smooth = smooth
        self.magnitudes = magnitudes
        self.general = general or background
        self.background = background

    def _with(self, epsilon: Float[Array, ""], smooth: bool) -> "SubspaceCompletion":
        return SubspaceCompletion(
            epsilon, smooth=smooth, magnitudes=self.magnitudes, general=self.general, background=self.background
        )

    def _at(self, spectra: Spectra, epsilon: Float[Array, ""]) -> Answer:
        inverse = truncate(spectra, epsilon, self.smooth)  # steps 1 and 2
        band = complete_general(inverse) if self.general else complete(inverse)  # steps 3 and 4
        phases = synchronize(band)  # steps 5 and 6
        x = magnitudes(band, self.magnitudes) * phases  # step 7
        return Answer(x, epsilon=epsilon, status=_lost_diagonals(inverse), known=inverse.known)

    def _algorithm(self, spectra: Spectra) -> Answer:
        if self.epsilon is not None:
            return self._at(spectra, self.epsilon)
        return self._at(spectra, choose_threshold(spectra, lambda *arguments: self._at(*arguments).object))

    def _solve(self, problem: Problem, start: Result | None, listener: Listener | None) -> Result:
        return _solve(self, problem, start)


def _solve(solver: BlockPR | SubspaceCompletion, problem: Problem, start: Result | None) -> Result:
    name = type(solver).__name__
    if start is not None:
        raise InputError(f"{name} is direct, and takes no 'start'")
    completes = isinstance(solver, SubspaceCompletion)
    background = isinstance(solver, SubspaceCompletion) and solver.background
    if background and not problem.can_be_lifted:
        raise InputError(f"{name} finds a background only in the paper's scan. Use the default solver")
    if (method := problem.instrument.direct_solver()) and not problem.has_lifted_start:
        problem.require_probe(name)
        x, epsilon, status = method(
            problem.stack or problem.frames, problem.probe, problem.scan, solver.epsilon, completes
        )
        return assess_object(problem, x, solver=name, epsilon=epsilon, status=status)
    problem.require_liftable(name)
    if problem.can_be_lifted:
        return _run(solver, problem, background).with_cause(problem)
    return solve_raster(problem, name, solver.epsilon, completes)


@eqx.filter_jit
def _run(solver: BlockPR | SubspaceCompletion, problem: Problem, background: bool) -> Lifted:
    return solve_lifted(problem, type(solver).__name__, solver._algorithm, background)


def _lost_diagonals(inverse: Inverse) -> Int[Array, ""]:
    """Flag the diagonals that the threshold removed. Those that the window never saw are not its fault."""
    axes = tuple(range(1, inverse.known.ndim))
    removed = (inverse.known.max(axes) < 0.5) & (inverse.singular_values.max(axes) > 1e-6)
    return flags({Status.LOST_DIAGONALS: jnp.any(removed)})
