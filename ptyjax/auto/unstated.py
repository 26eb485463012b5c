"""A scan that was taken in reflection, or with several wavelengths, and does not say so."""

import dataclasses
import math

import jax
import numpy as np
import scipy
from jaxtyping import Float

from ..data.stack import as_stack
from ..instruments.beamline.beamline import Beamline
from ..model.model import masked, zero_first
from ..model.propagation import FarField
from ..model.scan import with_positions
from ..numerics.interpolation import enlarged
from ..result.result import Result, is_finite
from ..solvers.problem import Problem
from ..status import Status
from .fitting import first_residual

# Neither is looked for in a fit that leaves less than this many times the noise.
_NOISE_RATIO = 2.0
# A reflection leaves at least this share unexplained, and a probe whose widths differ by the second factor.
_UNEXPLAINED = 0.05
_OBLONG = 0.85
# A short fit must then have a residual that is smaller by this factor once the positions are foreshortened.
_BETTER = 0.75
# So many pixels are searched for copies of the far field that differ in size by these shares.
_PIXELS = 2**17
_SPREADS = (0.08, 0.12, 0.18, 0.27)
# The probe's modes take up the copies of the beam itself, which is where the mean frame has this share of its height.
_BEAM = 0.05
# Such copies must explain this share of the misfit.
_EXPLAINED = 0.03


def with_unstated_geometry(problem: Problem, result: Result) -> Result:
    """With a warning that names the flag, if the frames ask for one."""
    instrument = problem.instrument
    is_plain = isinstance(instrument, Beamline) and not instrument.electrons and not instrument.geometry
    is_far = isinstance(problem.scan.propagator, FarField) and result.object.ndim == 2
    if not (is_plain and is_far and is_finite(result) and float(result.noise_ratio) > _NOISE_RATIO):
        return result
    own = jax.device_get(result)
    if not (cause := _of_reflection(problem, own) or _of_spectrum(problem, own)):
        return result
    return dataclasses.replace(result, status=result.status | Status.ABOVE_NOISE.value, _cause=cause)


def _of_reflection(problem: Problem, result: Result) -> str:
    """The beam's footprint on a tilted surface is long, and the fitted probe has taken that shape."""
    if result.unexplained is None or result.unexplained < _UNEXPLAINED or problem.scan.wavelength is None:
        return ""
    power = np.sum(abs(result.probe) ** 2, axis=0)
    pixels = np.indices(power.shape).reshape(2, -1)
    widths = np.sqrt(np.diag(np.cov(pixels, aweights=power.ravel())))
    factors = widths.min() / widths
    if factors.min() > _OBLONG:
        return ""
    foreshortened = dataclasses.replace(problem, scan=with_positions(problem.scan, problem.scan.positions * factors))
    if not first_residual(foreshortened) < _BETTER * first_residual(problem):
        return ""
    turned = "" if factors.argmin() else " Its plane must lie along the frames' rows: see --orientation."
    return f"It fits better with the positions foreshortened, as in reflection: give the angle as --incidence.{turned}"


def _of_spectrum(problem: Problem, result: Result) -> str:
    """Each wavelength draws the far field at its own size."""
    frames = as_stack(problem.stack or problem.frames)
    count = min(max(_PIXELS // math.prod(frames.shape[1:]), 4), len(frames))
    rows = np.linspace(0, len(frames) - 1, count).astype(int)
    model = np.asarray(zero_first(np.asarray(result.model.frames(rows)), problem.scan), float).clip(0)
    counts = zero_first(masked(frames[rows], problem.scan), problem.scan)
    mean = model.mean(axis=0)
    is_used = np.isfinite(counts) & (mean < _BEAM * np.sum(mean**2) / mean.sum())
    weights = is_used / np.sqrt(model + max(float(np.asarray(result.gain)), 1e-3 * mean.mean()))

    def weighted(changed: np.ndarray) -> Float[np.ndarray, " pixels"]:
        return np.nan_to_num(weights * (changed - model)).ravel()

    def without(values: np.ndarray, other: np.ndarray) -> np.ndarray:
        return values - other * (other @ values) / (other @ other + 1e-30)

    # A detector's blur, which is the same everywhere, is no sign of it.
    blur = weighted(scipy.ndimage.gaussian_filter(model, (0, 0.7, 0.7), mode="wrap"))
    left = without(weighted(np.asarray(counts)), blur)
    for spread in _SPREADS:
        copies = enlarged(model, np.array([1 - spread, 1 + spread]), np.full(2, 0.5))
        smear = without(weighted(np.asarray(copies)), blur)
        if smear @ left > _EXPLAINED**0.5 * np.linalg.norm(smear) * np.linalg.norm(left):
            return "The frames are smeared radially, as by several wavelengths: give --bandwidth or --wavelengths."
    return ""
