"""Choosing ε from the data."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..model.metrics import relative_error
from .general_completion import fit_object
from .inversion import Spectra

# log₁₀ ε is searched between these. The lowest stands for ε = 0.
_LOWEST = -5.5
_HIGHEST = -0.7
# Up to this many block entries, the error jumps about with each lost coefficient, and every grid point is tried.
_SMALL = 2**18
_FINE_GRID = 61
_COARSE_GRID = 6
_HALVINGS = 3


def choose_threshold(
    spectra: Spectra, solve: Callable[[Spectra, Float[Array, ""]], Complex[Array, "*shape"]]
) -> Float[Array, ""]:
    """The ε at which `solve` comes closest to the least-squares object, which stands in for the unknown truth."""
    spectra = jax.lax.stop_gradient(spectra)
    pilot, _ = fit_object(spectra)
    small = pilot.size * math.prod(spectra.window_shape) ** 2 <= _SMALL
    grid, spacing = np.linspace(_LOWEST, _HIGHEST, _FINE_GRID if small else _COARSE_GRID, retstep=True)
    # A larger problem's error is smooth in ε, so the search goes on to either side of the best point so far.
    moves = [] if small else [side * spacing / 2**level for level in range(1, _HALVINGS + 1) for side in (-1, 1)]

    def threshold(exponent: Array) -> Array:
        return jnp.where(exponent > _LOWEST, 10**exponent, 0)

    def attempt(best: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        exponent = jnp.where(item[1], best[0] + item[0], item[0])
        error = relative_error(solve(spectra, threshold(exponent)), pilot)
        return (jnp.where(error < best[1], exponent, best[0]), jnp.fmin(error, best[1])), None

    trials = jnp.asarray([*grid, *moves], pilot.real.dtype)
    relative = jnp.arange(len(trials)) >= len(grid)
    return threshold(jax.lax.scan(attempt, (trials[0], jnp.inf + trials[0]), (trials, relative))[0][0])
