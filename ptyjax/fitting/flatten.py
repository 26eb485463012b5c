"""The gauge of an electron fit. A slope of the phase is a tilt of the beam, and with descan, so is a bowl."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float

from ..model.forward import at_entrance
from ..numerics.control import jit_hastily
from .lighting import lit_of
from .state import Fit

_at_entrance = jit_hastily(at_entrance)


def flattened(fit: Fit) -> Fit:
    """The same frames from an object without either. The first slice gives them to the probe that falls on it."""
    (_, probe, effects), geometry = fit.estimate, fit.geometry
    x, window = np.array(fit.estimate.object), np.array(probe.shape[1:])
    places = (
        np.asarray(geometry.corners) + (0 if geometry.shifts is None else np.asarray(geometry.shifts)) + window // 2
    )
    bends = any(effect._tilted(0 * places) is not None for effect in effects)
    pixels = np.indices(x.shape[1:]) - places.mean(axis=0)[:, None, None]
    if not np.isfinite(x).all():
        return fit
    weights = _surface(x.prod(axis=0), _terms(*pixels)[: 5 if bends else 2], lit_of(fit))

    def factor(points: Float[np.ndarray, "2 rows columns"]) -> Complex[np.ndarray, "rows columns"]:
        return np.exp(1j * np.tensordot(weights, _terms(*points)[: len(weights)], 1)).astype(x.dtype)

    x[0] /= factor(pixels)
    if bends:
        curvature = np.array([[2 * weights[2], weights[3]], [weights[3], 2 * weights[4]]])
        tilts = (places - places.mean(axis=0)) @ curvature * window / (2 * np.pi)
        effects = tuple(effect._tilted(tilts) or effect for effect in effects)
    tilted = np.asarray(_at_entrance(probe, effects, len(x))) * factor(
        np.indices(probe.shape[1:]) - window[:, None, None] // 2
    )
    probe = _at_entrance(jnp.asarray(tilted), effects, len(x), -1)
    return fit._replace(estimate=fit.estimate._replace(object=jnp.asarray(x), probe=probe, effects=effects))


def _terms(rows: np.ndarray, columns: np.ndarray) -> Float[np.ndarray, "5 rows columns"]:
    return np.stack([rows, columns, rows**2, rows * columns, columns**2])


def _surface(
    x: Complex[np.ndarray, "rows columns"],
    terms: Float[np.ndarray, "n rows columns"],
    lit: Bool[np.ndarray, "rows columns"],
) -> Float[np.ndarray, " n"]:
    """Least squares on the steps of the phase, which do not wrap, and then on what is left of the phase."""
    pairs = lit[1:] & lit[:-1], lit[:, 1:] & lit[:, :-1]
    steps = np.r_[(x[1:] * x[:-1].conj())[pairs[0]], (x[:, 1:] * x[:, :-1].conj())[pairs[1]]]
    design = np.concatenate([np.diff(terms, axis=axis + 1)[:, pairs[axis]].T for axis in (0, 1)])
    weights = np.linalg.lstsq(design, np.angle(steps))[0]
    rest = x[lit] * np.exp(-1j * weights @ terms[:, lit])
    design = np.c_[terms[:, lit].T, np.ones(len(rest))]
    return weights + np.linalg.lstsq(design, np.angle(rest * rest.sum().conj()))[0][:-1]
