"""The rotation and the aberrations that best explain how the bright field changes across the scan."""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from ...model.pupil import LOW_ABERRATIONS, low_aberrations, soft_disc
from .microscope import turn
from .sidebands import BrightField, sidebands

# So many of the strongest frequencies are fitted, from a raster of at most this side.
_FREQUENCIES = 48
_SIDE = 96
# The grid of the search: rotations in half a turn, and radians of defocus at the rim.
_TURNS = 18
_DEFOCUS_STEP = 1.5
# So many of its best points are polished, until a step gains less than this share.
_POLISHED = 2
_TOLERANCE = 1e-4
_MOST_STEPS = 30
# Changes that matter about equally: of the rotation, and of each aberration.
_UNITS = np.array([0.1, *[1.0] * LOW_ABERRATIONS])
# The rim's pixels put ripples on the peak. The gradient in the rotation is a difference over this angle, and the
# curvature one over so many of those units.
_NUDGE = 0.005
_WIDTHS = (0.2, 0.8)
# No direction counts as curving less than this, so that a first step stays short.
_SOFTEST = 0.1
# An aberration counts if it is this many times its standard error.
_SIGNIFICANT = 3.0
# Sidebands with less power than this explain nothing.
_FAINT = 1e-3


class OpticsFit(NamedTuple):
    """The rotation and the aberrations, up to a half turn."""

    values: Float[np.ndarray, " 6"]
    errors: Float[np.ndarray, " 6"]
    explained: float
    """For each frequency, over the noise. Chance gives 2 or 3."""


class _Strongest(NamedTuple):
    spectra: Complex[np.ndarray, "n pixels"]
    q: Float[np.ndarray, "n 2"]
    angles: Float[np.ndarray, "pixels 2"]
    edge: float


class _Point(NamedTuple):
    values: Float[np.ndarray, " 6"]
    explained: float
    gradients: Float[np.ndarray, "n 6"]
    """Of what it explains at each frequency."""
    curvature: Float[np.ndarray, "6 6"]
    """Gauss and Newton's, of all together."""


def fit_optics(field: BrightField, most_defocus: float, rotation: float | None = None) -> OpticsFit:
    """Search rotation and defocus, and polish the best with astigmatism and coma free."""
    seen = _strongest(field)
    reach = math.ceil(most_defocus / _DEFOCUS_STEP)
    turns = np.arange(_TURNS) * np.pi / _TURNS if rotation is None else [rotation]
    rows = np.zeros((len(turns), 2 * reach + 1, 1 + LOW_ABERRATIONS))
    rows[..., 0], rows[..., 1] = np.c_[turns], _DEFOCUS_STEP * np.arange(-reach, reach + 1)
    scores = np.ravel([_through_focus(seen, angle, reach) for angle in turns])
    free = np.arange(1 + LOW_ABERRATIONS) >= (rotation is not None)
    starts = rows.reshape(len(scores), -1)[np.argsort(-scores)[:_POLISHED]]
    best = max((_polished(seen, start, free) for start in starts), key=lambda found: found.explained)
    curvatures = [_curvature(seen, best.values, width) for width in _WIDTHS]
    errors = _errors(best, curvatures, free)
    for pair in (slice(2, 4), slice(4, 6)):
        free[pair] = np.hypot(*best.values[pair]) > _SIGNIFICANT * np.hypot(*errors[pair]) / 2**0.5
    kept = _polished(seen, np.where(free | (np.arange(len(free)) == 0), best.values, 0), free)
    return OpticsFit(kept.values, np.where(free, _errors(kept, curvatures, free), errors), kept.explained)


def _point(seen: _Strongest, values: Float[np.ndarray, " 6"]) -> _Point:
    """What these values explain, if each frequency has a free factor, which is the specimen's."""

    def model_at(guess: np.ndarray) -> np.ndarray:
        return np.subtract(*sidebands(seen.angles, seen.q, guess, seen.edge)[0])

    sides, shifted_angles = sidebands(seen.angles, seen.q, values, seen.edge)
    model = sides[0] - sides[1]
    nudge = _NUDGE * (np.arange(len(values)) == 0)
    by_rotation = (model_at(values + nudge) - model_at(values - nudge)) / (2 * _NUDGE)
    terms = zip(low_aberrations(*shifted_angles), low_aberrations(*seen.angles.T), strict=True)
    by_aberrations = [1j * np.sum(sides * (there - here), axis=0) for there, here in terms]
    jacobian = np.stack([by_rotation, *by_aberrations], axis=1)

    power = np.vecdot(model, model).real + _FAINT
    factors = np.vecdot(model, seen.spectra) / power
    residuals = seen.spectra - factors[:, None] * model
    gradients = 2 * (factors.conj()[:, None] * np.vecdot(jacobian, residuals[:, None])).real
    # A change along the model itself goes into the factor.
    along = np.vecdot(jacobian, model[:, None])
    across = jacobian.conj() @ jacobian.mT - along[:, :, None] * along[:, None].conj() / power[:, None, None]
    strengths = abs(factors) ** 2
    return _Point(values, float(np.mean(strengths * power)), gradients, 2 * np.tensordot(strengths, across.real, 1))


def _polished(seen: _Strongest, start: Float[np.ndarray, " 6"], free: Bool[np.ndarray, " 6"]) -> _Point:
    """The nearest maximum of what is explained, by BFGS in variables along which that curves about equally."""
    first = _point(seen, start)
    whole = len(seen.q) * first.explained + 1e-30
    basis = np.diag(_UNITS)[:, free]
    curvatures, directions = np.linalg.eigh(basis.T @ first.curvature @ basis / whole)
    basis = basis @ directions / np.sqrt(np.maximum(curvatures, _SOFTEST))
    points = [first]

    def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
        points.append(_point(seen, start + basis @ step) if step.any() else first)
        return -len(seen.q) * points[-1].explained / whole, -points[-1].gradients.sum(axis=0) @ basis / whole

    options = {"ftol": _TOLERANCE, "gtol": _TOLERANCE**0.5 / 3, "maxfun": _MOST_STEPS, "maxls": 3}
    scipy.optimize.minimize(loss, np.zeros(free.sum()), jac=True, method="L-BFGS-B", options=options)
    return max(points, key=lambda point: point.explained)


def _curvature(seen: _Strongest, values: Float[np.ndarray, " 6"], width: float) -> Float[np.ndarray, "6 6"]:
    ahead, behind = (
        np.array([_point(seen, values + reach * step).gradients.sum(axis=0) for step in np.diag(_UNITS)])
        for reach in (width, -width)
    )
    return (ahead - behind) / (2 * width * _UNITS[:, None])


def _errors(best: _Point, curvatures: list[np.ndarray], free: Bool[np.ndarray, " 6"]) -> Float[np.ndarray, " 6"]:
    """They come from how the frequencies disagree, so they hold for an imperfect model too.

    A ripple can look flat from close by, so the curvature that gives the smaller errors counts.
    """
    basis = np.diag(_UNITS)[:, free]
    inverses = (basis @ np.linalg.pinv(basis.T @ curvature @ basis) @ basis.T for curvature in curvatures)
    # Neighbouring frequencies share their noise, by the taper.
    errors = (np.sqrt(2 * np.sum((inverse @ best.gradients.T) ** 2, axis=1)) for inverse in inverses)
    return min(errors, key=np.linalg.norm)


def _through_focus(seen: _Strongest, rotation: float, reach: int) -> Float[np.ndarray, " defoci"]:
    """What each defocus of the grid explains. From one to the next, each sideband gains one factor."""
    spectra, q, k, edge = seen
    q = q @ turn(rotation).astype(q.dtype)
    signs = np.array([-1, 1], q.dtype)[:, None, None]
    growth = np.sum(q**2, axis=1)[:, None] + 2 * signs * (q @ k.T)
    inside = soft_disc(np.sqrt(np.abs(growth + np.sum(k**2, axis=1))), edge)
    sides = np.sqrt(inside) + 0j
    factor = np.exp(-1j * _DEFOCUS_STEP * signs * growth)
    scores = np.zeros(2 * reach + 1)
    for n in range(reach + 1):
        model = sides[0] - sides[1]
        sides = sides * factor
        power = np.vecdot(model, model).real + _FAINT
        for sign, either in ((1, model), (-1, model.conj())):
            scores[reach + sign * n] = np.sum(np.abs(np.vecdot(either, spectra)) ** 2 / power)
    return scores


def _taper(length: int) -> Float[np.ndarray, " length"]:
    """Tukey's window, which falls over a fifth at each end. SciPy's takes a second to import."""
    from_end = 1 - np.abs(np.linspace(-1, 1, length + 2)[1:-1])
    return np.sin(np.pi / 2 * np.minimum(from_end / 0.4, 1)) ** 2


def _strongest(field: BrightField) -> _Strongest:
    """In units of the noise, or of what else the weaker frequencies hold."""
    values = field.values[*(slice(max(n - _SIDE, 0) // 2, (n + _SIDE) // 2) for n in field.values.shape[:2])]
    taper = np.outer(*map(_taper, values.shape[:2])).astype(np.float32)
    spectra = scipy.fft.rfft2(taper[..., None] * (values - values.mean(axis=(0, 1))), axes=(0, 1))
    spectra = spectra.reshape(-1, values.shape[2])
    cycles = np.stack(
        np.meshgrid(scipy.fft.fftfreq(len(values)), scipy.fft.rfftfreq(values.shape[1]), indexing="ij"), axis=-1
    )
    cycles = cycles.reshape(-1, 2)
    power = np.mean(np.abs(spectra) ** 2, axis=1)
    size = np.linalg.norm(cycles * field.unit, axis=1)
    useful = (size > 0) & (size < 1.9) & ((cycles[:, 1] > 0) | (cycles[:, 0] > 0))
    chosen = np.argsort(np.where(useful, -power, np.inf))[: min(_FREQUENCIES, max(useful.sum() // 3, 1))]
    spectra = spectra[chosen] / (np.quantile(power, 0.25) + 1e-30) ** 0.5
    q = (cycles[chosen] * field.unit).astype(np.float32)
    return _Strongest(spectra.astype(np.complex64), q, field.angles, field.edge)
