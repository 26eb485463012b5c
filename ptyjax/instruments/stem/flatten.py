"""The gauge of an electron fit. A ramp of the phase is a tilt of the beam, and with descan, so is a bowl."""

import dataclasses

import numpy as np
from jaxtyping import Complex, Float

from ...effects import Descan
from ...model.model import Model
from ...numerics.elementary import phasor
from ...numerics.surfaces import fit_phase_surface
from ..gauge import into_probe, shared_by_slices
from ..instrument import Image


def flattened(image: Image) -> Model:
    """The same frames from an object without either. The probe takes them."""
    model = image.model
    window = np.array(model.window)
    centres = np.asarray(image.positions) + window // 2
    middle = centres.mean(axis=0)
    terms = 5 if any(isinstance(effect, Descan) for effect in model.effects) else 2
    on_object = _basis(np.indices(model.shape) - middle[:, None, None])[:terms]
    on_probe = _basis(np.indices(model.window) - window[:, None, None] // 2)[:terms]
    coefficients = fit_phase_surface(np.asarray(image.lit * phasor(image.projection)), on_object)

    def factor(basis: Float[np.ndarray, "terms rows columns"]) -> Complex[np.ndarray, "rows columns"]:
        return np.exp(1j * np.tensordot(coefficients, basis, 1)).astype(model.object.dtype)

    def with_bowl(descan: Descan) -> Descan:
        rows, mixed, columns = coefficients[2:]
        tilts = (centres - middle) @ np.array([[2 * rows, mixed], [mixed, 2 * columns]]) * window / (2 * np.pi)
        more = np.linalg.lstsq(descan.cells[: len(tilts)], tilts)[0]
        return dataclasses.replace(descan, matrix=(descan.matrix + more).astype(descan.matrix.dtype))

    effects = tuple(with_bowl(effect) if isinstance(effect, Descan) else effect for effect in model.effects)
    flat = into_probe(model, factor(on_object), factor(on_probe)).replace(effects=effects)
    return shared_by_slices(flat, np.tensordot(coefficients, on_object, 1), coefficients[:2])


def _basis(points: Float[np.ndarray, "2 rows columns"]) -> Float[np.ndarray, "5 rows columns"]:
    rows, columns = points
    return np.stack([rows, columns, rows**2, rows * columns, columns**2])
