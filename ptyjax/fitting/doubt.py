"""A second opinion on an image that a good fit cannot vouch for: with few photons or little overlap, much would fit."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex

from . import all_frames, trials
from .all_frames import Limits
from .lighting import evidence_a_pixel, lit_of, overlap_of
from .likelihood import Likelihood
from .noise_model import first_likelihood
from .short_lags import follow_short_lags
from .state import CLOSE, FLAT, Fit, Job
from .statistics import Statistics

# There is doubt when less than this much evidence stands behind a lit pixel,
_EVIDENCE = 300.0
# (under electrons, where the probe is held and the error is about one over its root, less than this)
_HELD_EVIDENCE = 12.0
# or when fewer frames than this share it, along each axis.
_OVERLAP = 2.5
# Detail between these two Gaussian widths is compared, in pixels.
_FINE, _COARSE = 1.0, 12.0
_MOST_SHIFT = 3.0
_LIMITS, _HELD_LIMITS = Limits(40, 1e-3), Limits(40, 1e-5)


def disagreement(job: Job, fit: Fit, found: Statistics) -> float | None:
    """How far the image is from one fitted anew to half of the pixels, over its contrast. None if not in doubt.

    Half the pixels give twice the noise, of which the whole shares one half. So this is about the image's own error.
    """
    lit, x = lit_of(fit), np.asarray(fit.estimate.object)
    held = job.setting.scan._calibration is not None
    sure = (
        evidence_a_pixel(fit, found) > (_HELD_EVIDENCE if held else _EVIDENCE) and overlap_of(fit) > _OVERLAP**lit.ndim
    )
    if sure or not np.isfinite(float(found.misfit)):
        return None
    report = job.aside(fit, CLOSE).on_pass
    aside = dataclasses.replace(job, on_pass=lambda _, *rest: report("checking", *rest), is_trial=True)
    flat = jnp.asarray(np.full_like(x, np.abs(x[:, lit]).mean()))
    half = fit._replace(estimate=fit.estimate._replace(object=flat), likelihood=fit.likelihood.leaving_out(0.5))
    half = _under_electrons(aside, half) if held else _under_light(aside, half)
    return relative_difference(x.prod(axis=0), np.asarray(half.estimate.object).prod(axis=0), lit)


def _under_light(job: Job, flat: Fit) -> Fit:
    rough = trials.at_length(job, follow_short_lags(job, flat._replace(likelihood=_rough(job)), FLAT), from_flat=True)
    return all_frames.descend(job, rough._replace(likelihood=flat.likelihood), "", _LIMITS, CLOSE)


def _rough(job: Job) -> Likelihood:
    """Far from the answer, a Poisson likelihood would throw the steps."""
    return first_likelihood(job.survey).leaving_out(0.5)


def _under_electrons(job: Job, flat: Fit) -> Fit:
    """The calibration holds the probe, so only the object need be found again."""
    held = follow_short_lags(job, flat._replace(free=jax.tree.map(np.zeros_like, flat.free)), FLAT)
    return all_frames.descend(job, held, "", _HELD_LIMITS, CLOSE)


def relative_difference(
    x: Complex[np.ndarray, "*shape"], other: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]
) -> float:
    """Of the phases, or of the whole logarithms if those agree better. A factor, a ramp and a shift do not count."""
    own = _detail(x, lit)
    own, theirs = own[lit], _aligned(_detail(other, lit), own)[lit]
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = [np.linalg.norm(part(own - theirs)) / np.linalg.norm(part(own)) for part in (np.imag, np.asarray)]
    return float(np.nan_to_num(np.fmin.reduce(shares), nan=1.0))


def _detail(x: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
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
    return np.fft.ifftn(spectrum * band / np.maximum(stiffness, 1e-12))


def _aligned(image: Complex[np.ndarray, "*shape"], to: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    """Moved by at most a few pixels, since an unknown probe can take the object with it."""
    spectrum = np.fft.fftn(np.nan_to_num(image))
    match, offsets = spectrum * np.fft.fftn(np.nan_to_num(to)).conj(), np.linspace(-_MOST_SHIFT, _MOST_SHIFT, 61)
    ramps = [np.exp(2j * np.pi * np.outer(np.fft.fftfreq(side), offsets)) for side in image.shape]
    for ramp in ramps:  # Each product takes the first axis, and puts it last.
        match = np.tensordot(match, ramp, (0, 0))
    best = np.unravel_index(match.real.argmax(), match.shape)
    return np.fft.ifftn(
        spectrum * functools.reduce(np.multiply.outer, [r[:, n] for r, n in zip(ramps, best, strict=True)])
    )
