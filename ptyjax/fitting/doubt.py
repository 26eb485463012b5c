"""A second opinion on an image that a good fit cannot vouch for: with few photons or little overlap, much would fit."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex

from ..numerics.control import jit_hastily
from . import all_frames, trials
from .all_frames import Limits
from .coverage import dose_map, lit_region
from .short_lags import follow_short_lags, overlap_of
from .state import CLOSE, FLAT, Fit, Job
from .statistics import Statistics

# There is doubt when less than this much evidence stands behind a lit pixel,
_EVIDENCE = 300.0
# or when fewer frames than this share it, along each axis.
_OVERLAP = 2.5
# Detail between these two Gaussian widths is compared, in pixels.
_FINE, _COARSE = 1.0, 12.0
_LIMITS = Limits(40, 1e-3)


def disagreement(job: Job, fit: Fit, found: Statistics) -> float | None:
    """How far the image is from one fitted anew to half of the pixels, as a share of its contrast. None if not in doubt.

    Half the pixels give twice the noise, of which the whole shares one half. So this is about the image's own error.
    """
    lit, flat = _lit_and_flat(fit)
    if trials.DEBUG or os.environ.get("D"): print(f"   U {float(found.unexplained):.3f} ev {float(found.evidence)/np.asarray(lit).sum():.0f} ov {overlap_of(fit):.1f}")
    sure = float(found.evidence) > _EVIDENCE * np.asarray(lit).sum() and overlap_of(fit) > _OVERLAP**lit.ndim
    if sure or not np.isfinite(float(found.misfit)):
        return None
    aside = job.aside(fit, CLOSE)
    aside = dataclasses.replace(aside, on_pass=lambda _, *rest, report=aside.on_pass: report("checking", *rest))
    half = fit._replace(estimate=fit.estimate._replace(object=flat), likelihood=fit.likelihood.leaving_out(0.5))
    half = trials.at_length(aside, follow_short_lags(aside, half, FLAT))
    half = all_frames.descend(aside, half, "checking", _LIMITS, CLOSE)
    return relative_difference(*(np.asarray(f.estimate.object).prod(axis=0) for f in (fit, half)), np.asarray(lit))

import os

@jit_hastily
def _lit_and_flat(fit: Fit) -> tuple[Bool[Array, "*shape"], Complex[Array, "slices *shape"]]:
    x = fit.estimate.object
    lit = lit_region(dose_map(fit.estimate.probe, fit.geometry, x.shape[1:]))
    return lit, jnp.ones_like(x) * jnp.mean(jnp.abs(x), where=lit)


def relative_difference(
    x: Complex[np.ndarray, "*shape"], other: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]
) -> float:
    """Of the phases, or of the whole logarithms if those agree better. A factor and a ramp do not count."""
    own, theirs = _detail(x, lit), _detail(other, lit)
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = [np.linalg.norm(part(own - theirs)) / np.linalg.norm(part(own)) for part in (np.imag, np.asarray)]
    return float(np.nan_to_num(np.fmin(*shares), nan=1.0))


def _detail(x: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]) -> Complex[np.ndarray, " lit"]:
    """The logarithm in the band, integrated from its slopes, which do not wrap."""
    grids = np.meshgrid(*map(np.fft.fftfreq, x.shape), indexing="ij", sparse=True)
    size, spectrum = np.abs(x) / np.abs(x[lit]).mean(), np.zeros(x.shape, complex)
    for axis, k in enumerate(grids):
        both = lit & np.roll(lit, -1, axis)
        slope = np.roll(size, -1, axis) - size + 1j * np.angle(np.roll(x, -1, axis) * x.conj())
        slope = both * (slope - slope[both].sum() / max(both.sum(), 1))
        spectrum += np.fft.fftn(slope) * (np.exp(-2j * np.pi * k) - 1)
    squared = functools.reduce(np.add, [k**2 for k in grids])
    band = np.exp(-2 * (np.pi * _FINE) ** 2 * squared) - np.exp(-2 * (np.pi * _COARSE) ** 2 * squared)
    stiffness = functools.reduce(np.add, [4 * np.sin(np.pi * k) ** 2 for k in grids])
    return np.fft.ifftn(spectrum * band / np.maximum(stiffness, 1e-12))[lit]
