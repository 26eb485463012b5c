"""The experiment that gave a result, read from its probe and its positions."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex, Float

from ..errors import InputError
from ..model.optics import electron_voltage
from ..numerics.surfaces import fit_phase_surface
from ..result.narrowing import narrowed
from ..result.result import Result, detector_of
from .experiment import Experiment

# No X-ray microscope works below this wavelength, and no electron microscope above it.
_SHORTEST_X_RAYS = 9e-12
# The aperture's rim is where its intensity has fallen to this share.
_RIM = 0.35
# A fit finds the gain only roughly. One within this factor of 1 is that of a detector that counts.
_COUNTED = 1.6


def experiment_of(result: Result, centered: bool = True, **stated: Any) -> Experiment:
    """`stated` holds arguments of `Experiment`, which overrule what the result shows."""
    result = narrowed(result)
    if result.object.ndim != 2 or result.pixel_size is None or result.probe.shape[1:] != detector_of(result):
        raise InputError(
            "a design needs a far-field result with two axes, a pixel size, and a probe as wide as a frame"
        )
    beam = {key: stated.pop(key) for key in ("voltage", "energy", "wavelength") if key in stated}
    if not beam and result.wavelength is None:
        raise InputError("the result does not record its wavelength: give --energy, --voltage or --wavelength")
    if not beam:
        wavelength = float(np.asarray(result.wavelength))
        beam = (
            {"voltage": electron_voltage(wavelength)} if wavelength < _SHORTEST_X_RAYS else {"wavelength": wavelength}
        )
    pixels = np.asarray(result.pixel_size, float)
    shape = detector_of(result)
    if np.ptp(pixels) > 0.05 * pixels.mean():
        raise InputError(f"a design needs square pixels, and the result's are {pixels[0]:.3g} by {pixels[1]:.3g} m")
    pixel = pixels.mean()
    (step, is_raster) = _step(np.asarray(result.positions, float))
    wavelength = float(Experiment(detector=shape, pixel_size=1, semi_angle=1, step=1, dose=1, **beam).wavelength)
    pupil, reach, fresnel = _pupil(np.asarray(result.probe[0], complex))
    counts = float(np.sum(np.abs(np.asarray(result.probe, complex)) ** 2)) / _gain(result)
    found = {
        "detector": shape,
        "pixel_size": pixel,
        "semi_angle": reach * wavelength / pixel,
        "step": step * pixel,
        "dose": counts / (step * pixel) ** 2,
        "field": step * pixel * len(result.positions) ** 0.5,
        "defocus": fresnel * pixel**2 / wavelength if result.defocus is None else float(result.defocus),
        "spiral": not is_raster,
        "pupil": pupil,
    }
    if result.residual_by_pixel is not None:
        unseen = np.asarray(result.residual_by_pixel) == 0
        found["mask"] = None if unseen.all() else unseen if centered else np.fft.fftshift(unseen)
    changes = {name: stated.pop(name) for name in ("semi_angle",) if name in stated}
    return Experiment(**found | beam | stated).replace(**changes)


def _gain(result: Result) -> float:
    """Counts for one photon. Each fitted value takes up one measurement's noise, so few frames show too little."""
    if result.gain is None or not float(result.gain) > 0:
        return 1.0
    unknown = 2 * (result.probe.size + np.sum(result.lit if result.lit is not None else result.object != 0))
    gain = float(result.gain) / max(1 - unknown / (len(result.positions) * result.probe[0].size), 0.25)
    return 1.0 if 1 / _COUNTED < gain < _COUNTED else gain


def _step(positions: Float[np.ndarray, "frames 2"]) -> tuple[float, bool]:
    """The root of the area that a frame has to itself, and whether the frames lie on a lattice."""
    try:
        hull = scipy.spatial.ConvexHull(positions)
    except scipy.spatial.QhullError:
        raise InputError("a design needs a result whose frames cover an area") from None
    # The hull lacks a border of half a step: count · step² = area + perimeter · step / 2 + step².
    count = len(positions) - 1
    half = hull.area / 4
    step = (half + (half**2 + count * hull.volume) ** 0.5) / count
    tree = scipy.spatial.KDTree(positions)
    middle = np.argmin(np.linalg.norm(positions - positions.mean(axis=0), axis=1))
    shift = positions[tree.query(positions[middle], 2)[1][1]] - positions[middle]
    return float(step), bool(np.median(tree.query(positions + 2 * shift)[0]) < 0.1 * step)


def _pupil(probe: Complex[np.ndarray, "rows columns"]) -> tuple[Complex[np.ndarray, "rows columns"], float, float]:
    """The centred spectrum in focus, its radius in cycles a pixel, and λ times the defocus in squared pixels."""
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(probe)))
    sides = np.array(probe.shape)[:, None, None]
    middle = np.round(scipy.ndimage.center_of_mass(np.abs(spectrum) ** 2)).astype(int)
    spectrum = np.roll(spectrum, sides.ravel() // 2 - middle, (0, 1))
    k = (np.indices(probe.shape) - sides // 2) / sides
    terms = np.stack([np.pi * np.sum(k**2, axis=0), *k])
    coefficients = fit_phase_surface(spectrum, terms, rounds=3)
    power = np.abs(spectrum) ** 2
    bright = scipy.ndimage.binary_fill_holes(power > _RIM * np.sum(power**2) / power.sum())
    in_focus = spectrum * np.exp(-1j * np.tensordot(coefficients, terms, 1))
    return in_focus / power.max() ** 0.5, float(bright.mean() / np.pi) ** 0.5, coefficients[0]
