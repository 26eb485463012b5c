"""The gauge of an electron fit. A slope of the phase is a tilt of the beam, and with descan, so is a bowl."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Complex, Float

from ...descent.fit import Fit
from ...effects.descan import Descan
from ..gauge import into_probe
from ..instrument import Image


def flattened(image: Image) -> Fit:
    """The same frames from an object without either. The first slice gives them to the probe that falls on it."""
    (x, _, effects), window = image.fit.estimate, np.array(image.fit.estimate.probe.shape[1:])
    places, bends = image.positions + window // 2, any(isinstance(effect, Descan) for effect in effects)
    pixels = np.indices(x.shape[1:]) - places.mean(axis=0)[:, None, None]
    weights = _surface(np.prod(x, axis=0), _terms(*pixels)[: 5 if bends else 2], image.lit)

    def factor(points: Float[np.ndarray, "2 rows columns"]) -> Complex[np.ndarray, "rows columns"]:
        return np.exp(1j * np.tensordot(weights, _terms(*points)[: len(weights)], 1)).astype(x.dtype)

    def bent(descan: Descan) -> Descan:
        curvature = np.array([[2 * weights[2], weights[3]], [weights[3], 2 * weights[4]]])
        tilts = (places - places.mean(axis=0)) @ curvature * window / (2 * np.pi)
        slopes = descan.slopes + np.linalg.lstsq(descan.cells[: len(tilts)], tilts)[0]
        return dataclasses.replace(descan, slopes=slopes.astype(descan.slopes.dtype))

    fit = into_probe(image.fit, factor(pixels), factor(np.indices(tuple(window)) - window[:, None, None] // 2))  # type: ignore[arg-type]
    return fit.with_estimate(effects=tuple(bent(e) if isinstance(e, Descan) else e for e in effects))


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
