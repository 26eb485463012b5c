"""The images that need no fit: virtual detectors, the integrated centre of mass, and the single sideband."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ...data.stack import Stack
from .disc import Disc, moments
from .microscope import Calibration
from .sidebands import bright_field, single_sideband


class Pictures(NamedTuple):
    """Each has a value for every cell of the raster. Phases are in radians."""

    bright: Float[np.ndarray, "rows columns"]
    dark: Float[np.ndarray, "rows columns"]
    centre_of_mass: Float[np.ndarray, "rows columns"]
    sideband: Float[np.ndarray, "rows columns"]


def first_pictures(frames: Stack, known: Calibration) -> Pictures:
    """Two passes over centred frames."""
    cells = known._cells.astype(int)
    sides = np.array(frames.shape[1:])
    disc = Disc(known.centre + sides // 2, known._radii(frames.shape[1:]), 0.0)
    field = bright_field(
        frames, cells, disc, known.descan, known.wavelength / known.semi_angle / known.step / known._aspect
    )
    deflections = moments(frames).centres - (cells - cells.mean(axis=0)) @ known.descan
    gradients = np.zeros((2, *known._raster))
    gradients[:, *cells.T] = 2 * np.pi * known._steps() @ (deflections / sides).T
    sideband = single_sideband(field, np.r_[known.rotation, known._aberrations])
    return Pictures(field.bright, field.dark, _integrated(gradients), sideband)


def _integrated(gradients: Float[np.ndarray, "2 rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """The image whose differences along the two axes are nearest to these gradients."""
    between = (gradients[0, 1:] + gradients[0, :-1]) / 2, (gradients[1, :, 1:] + gradients[1, :, :-1]) / 2
    divergence = sum(np.diff(values, axis=axis, prepend=0, append=0) for axis, values in enumerate(between))
    laplacian = np.add.outer(*(2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in gradients.shape[1:]))
    laplacian[0, 0] = np.inf
    return scipy.fft.idctn(scipy.fft.dctn(divergence) / laplacian)
