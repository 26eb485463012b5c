"""A scan whose positions, in pixels, are off by a common factor. A stage seldom is, but the pixel often is.

The pixel is as wrong as the distance to the detector, or in a cone beam, as the distance from the focus. A defocus
nearly makes up for a scale, so a fit finds only a part of a large one. It therefore begins again from what it has
found.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..model.propagation import NearField
from ..model.scan import Scan, known_instrument, with_instrument, with_positions
from ..numerics.arrays import Values, on_device
from ..progress import Listener, with_snapshots
from ..result.result import Result, as_moved, is_finite
from ..solvers.problem import Problem
from ..status import Status

# A scale that is off by less than the first share may be made up for by a defocus, and up to the second is a stage's.
_NOTICED = 0.015
_STAGES_OWN = 0.03
_MOST_FITS = 3
# The two axes share a scale if they differ by less than this share of its error.
_ALIKE = 0.5
# A new fit is kept unless its residual is greater by this factor. The old one has far more unknowns, and so fits noise.
_WORSE = 1.15

Fit = Callable[[Problem, Listener | None], Result]


def with_right_scale(problem: Problem, result: Result, fit: Fit, listener: Listener | None) -> Result:
    """The result at the scale that the frames show, with the pixel that follows from it."""
    stated = problem.scan
    if not is_finite(result) or int(result.status) & Status.ABOVE_NOISE:
        return result
    scale = 1.0
    for number in range(_MOST_FITS):
        found = _stretches(stated.positions, result.positions).mean()
        if abs(found / scale - 1) < (_NOTICED if number else _STAGES_OWN):
            break
        # A checkpoint must record that its positions are not the stated ones.
        hears_of_moves = with_snapshots(listener, as_moved, remark="begun again at another scale")
        again = fit(dataclasses.replace(problem, scan=_rescaled(stated, found)), hears_of_moves)
        if not again.residual < _WORSE * result.residual:  # type: ignore[operator]
            break
        scale = found
        result = as_moved(again)
    return _with_pixel(result, stated)


def _stretches(stated: Float[np.ndarray, "frames axes"], found: Float[Values, "frames axes"]) -> np.ndarray:
    """The factors from one set of positions to the other, along the principal axes that the scan spans."""
    offsets, spreads, _ = np.linalg.svd(stated - stated.mean(axis=0), full_matrices=False)
    is_spanned = spreads > 0.05 * spreads.max()
    if not spreads.max() > 0:
        return np.ones(1)
    return np.linalg.svd(offsets[:, is_spanned].T @ np.asarray(found, float) / spreads[is_spanned, None])[1]


def _rescaled(scan: Scan, scale: float) -> Scan:
    changes: dict = {} if scan.pixel_size is None else {"pixel_size": np.asarray(scan.pixel_size) / scale}
    if isinstance(near := scan.propagator, NearField):
        changes["propagator"] = NearField(near.wavelength, np.asarray(near.distance) / scale, changes["pixel_size"])
    return with_instrument(with_positions(scan, scale * scan.positions, **changes), known_instrument(scan))


def _with_pixel(result: Result, stated: Scan) -> Result:
    stretches = _stretches(stated.positions, np.asarray(result.positions))
    scale = float(stretches.mean())
    error = abs(scale - 1)
    if max(abs(stretches - 1)) < _NOTICED:
        return dataclasses.replace(result, pixel_size=stated.pixel_size)
    said = f"the frames disagree with the stated geometry by {max(error, np.ptp(stretches) / 2):.1%}"
    if stated.pixel_size is None:
        return dataclasses.replace(result, choices=(*result.choices, said))
    distance = (
        "the distance from the focus" if isinstance(stated.propagator, NearField) else "the distance to the detector"
    )
    if error > _STAGES_OWN and np.ptp(stretches) < _ALIKE * error:
        words = f"{said}: the stage was taken to be right, and the pixel divided by {scale:.3f}; check {distance}"
        pixel = on_device((np.asarray(stated.pixel_size) / scale).astype(result.positions.dtype))
        return dataclasses.replace(result, pixel_size=pixel, choices=(*result.choices, words))
    result = dataclasses.replace(
        result, pixel_size=stated.pixel_size, choices=(*result.choices, f"{said}, which may be the stage's")
    )
    if error <= _STAGES_OWN or result.status:
        return result
    factors = " and ".join(f"{factor:.3f}" for factor in stretches)
    cause = f"Its scale may be wrong: the axes are stretched by {factors}. Check the stage, and {distance}."
    if stretches.max() > 1 - _NOTICED:
        cause += " In reflection, give --incidence."
    return dataclasses.replace(result, status=result.status | Status.AMBIGUOUS.value, _cause=cause)
