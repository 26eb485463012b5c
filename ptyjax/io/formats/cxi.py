"""CXI, and NXcxi_ptycho, which adds `units` attributes."""

import numpy as np
from jaxtyping import Float

from ...errors import InputError
from ...units import PLANCK_EV_METRES
from ..containers.store import Store, Unread
from ..options import Options
from .angles import SLIGHT_TURN
from .description import Description, detector_image, first_key, optional, pairs, quantity, stored_probe, unit_size

DETECTOR = "entry_1/instrument_1/detector_1"
SOURCE = "entry_1/instrument_1/source_1"
_GEOMETRY = "entry_1/sample_1/geometry_1"
TRANSLATION = f"{_GEOMETRY}/translation"
SURFACE_NORMAL = f"{_GEOMETRY}/surface_normal"
PROBE = f"{SOURCE}/illumination"
_BEAM = "entry_1/instrument_1/beam_1"
# Our own key, for the near field: the distance from the focus to the sample, which is infinite in a parallel beam.
FOCUS = f"{SOURCE}/ptyjax_focus_distance"
_SLIGHT_TILT = np.radians(5.0)
_ALONG_BEAM = np.array([0.0, 0, 1])
# The directions of a frame's rows and columns, as (x, y, z), unless the file gives its own.
DEFAULT_BASIS = np.array([[0.0, -1, 0], [-1, 0, 0]])
# This bit of the mask says that a pixel has signal; every other one marks a fault.
_HAS_SIGNAL = 0x1000


def describe(store: Store, options: Options) -> Description | None:
    """The first entry of the file."""
    frames = first_key(store, "entry_1/data_1/data", f"{DETECTOR}/data", "entry_1/data/data")
    if frames is None:
        return None
    basis, pixel = _basis(store)
    # In NXcxi_ptycho the source's energy is the storage ring's.
    energies = (f"{_BEAM}/energy", f"{_BEAM}/incident_beam_energy", f"{_BEAM}/incident_energy", f"{SOURCE}/energy")
    energy = next(filter(None, (quantity(store, key, "energy", "J") for key in energies)), None)
    if energy is not None and not 0.01 < energy < 1e7 and f"{SOURCE}/wavelength" not in store.arrays:
        energy = None
        notes = ["the file's energy is not in joules, as CXI has it, and was left out"]
    else:
        notes = []
    if any(key.startswith("entry_2/") for key in store.arrays):
        notes.append("the file has several entries; this is entry_1")
    normal = _surface_normal(store)
    reflection = None if normal is None else _reflection(store, basis, normal)
    incidence, axis = reflection or (None, 1)
    if reflection is None and normal is not None and abs(normal[2]) < np.cos(_SLIGHT_TILT):
        notes.append(
            f"the sample is tilted by {np.degrees(np.arccos(abs(normal[2]))):.0f}°, and the stage moves across the "
            "beam, so this was read as a projection; for reflection, give --incidence"
        )
    dark = detector_image(store, f"{DETECTOR}/data_dark", f"{DETECTOR}/dark")
    probe = stored_probe(store, PROBE)
    return Description(
        "CXI",
        frames,
        positions=_positions(store, in_surface(basis, normal) if reflection and normal is not None else basis),
        position_unit="m",
        centered=True,
        mask=_mask(store),
        dark=None if dark is None or len(dark.shape) < 2 else dark,
        flat=detector_image(store, f"{DETECTOR}/qe_mask"),
        probe=probe if probe is not None and probe.dtype.kind == "c" else None,
        near_field=store.has(FOCUS),
        focus_distance=quantity(store, FOCUS),
        wavelength=quantity(store, f"{SOURCE}/wavelength") or (energy and PLANCK_EV_METRES / energy),
        distance=quantity(store, f"{DETECTOR}/distance") or _corner_distance(store, basis),
        detector_pixel=pixel,
        angles=None if reflection else _angles(store, basis),
        incidence=incidence,
        incidence_axis=axis,
        notes=notes,
    )


def _mask(store: Store) -> Unread | None:
    bits = detector_image(store, f"{DETECTOR}/mask")
    if bits is None:
        return None
    return Unread(bits.shape, lambda: np.nan_to_num(bits.read().real, nan=1).astype(np.int64) & ~_HAS_SIGNAL)


def _lengths(store: Store, key: str) -> np.ndarray:
    return store.read(key).real.astype(float) * unit_size(key, store.attribute(key, "units"), "length", "m")


def _basis(store: Store) -> tuple[Float[np.ndarray, "2 3"], Float[np.ndarray, " 2"] | None]:
    """The unit vectors along the rows and the columns, and the pixel's size along each."""
    key = f"{DETECTOR}/basis_vectors"
    if key not in store.arrays:
        rows, columns = (quantity(store, f"{DETECTOR}/{axis}_pixel_size") for axis in "yx")
        return DEFAULT_BASIS, np.array([rows or columns, columns or rows]) if rows or columns else None
    vectors = _lengths(store, key)
    if vectors.ndim == 3 and len(vectors):
        if np.ptp(vectors, axis=0).max() > 1e-4 * np.abs(vectors).max():
            raise InputError(f"'{key}' changes from frame to frame, and ptyjax does not model a detector that moves")
        vectors = vectors[0]
    vectors = vectors.T if vectors.shape == (3, 2) else vectors
    if vectors.shape != (2, 3) or not 0 < np.linalg.norm(np.cross(*vectors)) < np.inf:
        raise InputError(f"'{key}' must hold two independent vectors of three numbers")
    sizes = np.linalg.norm(vectors, axis=1)
    return vectors / sizes[:, None], sizes


def _positions(store: Store, basis: Float[np.ndarray, "2 3"]) -> Float[np.ndarray, "frames 2"] | None:
    """The file gives the sample's translation, and the beam moves over the sample the other way."""
    key = first_key(
        store, TRANSLATION, "entry_1/data_1/translation", f"{DETECTOR}/translation", "entry_1/data/translation"
    )
    if key is None:
        return None
    translations = pairs(_lengths(store, key), key, (3, 2))
    return -translations @ basis[:, : translations.shape[1]].T


def _direction_cosines(store: Store, key: str, sizes: tuple[int, ...]) -> Float[np.ndarray, "frames n"] | None:
    """Of one of these sizes, which a file may list once or for each frame."""
    values = optional(store, key)
    if values is None or not values.size:
        return None
    rows = values.real.reshape(1 if values.size in sizes or values.ndim < 2 else len(values), -1)
    rows = rows.T if rows.shape[1] not in sizes and values.ndim == 2 else rows
    return rows.astype(float) if rows.shape[1] in sizes and rows.any(axis=1).all() else None


def _sample_axes(store: Store) -> Float[np.ndarray, "frames 3 3"] | None:
    """The sample's own x, y and z, as the rows, in the laboratory's coordinates."""
    cosines = _direction_cosines(store, f"{_GEOMETRY}/orientation", (6, 9))
    if cosines is None:
        return None
    x, y = cosines[:, :3], cosines[:, 3:6]
    return np.stack([x, y, np.cross(x, y)], axis=1)


def _angles(store: Store, basis: Float[np.ndarray, "2 3"]) -> Float[np.ndarray, " frames"] | None:
    """The sample's turn about the axis that runs down the frames."""
    axes = _sample_axes(store)
    if axes is None:
        return None
    seen_at = axes @ basis[1]
    return np.unwrap(np.arctan2(seen_at[:, 2], seen_at @ basis[1]))


def _surface_normal(store: Store) -> Float[np.ndarray, " 3"] | None:
    """A unit vector, if the file has one that is the same for all frames."""
    normals = _direction_cosines(store, SURFACE_NORMAL, (3,))
    if normals is not None and np.ptp(normals, axis=0).max() > SLIGHT_TURN:
        raise InputError("'surface_normal' changes from frame to frame, as in tomography, so this is not one flat scan")
    if normals is None and (axes := _sample_axes(store)) is not None:
        normals = axes[:, 2]
    if normals is None or np.ptp(normals, axis=0).max() > SLIGHT_TURN or not normals.any():
        return None
    return normals[0] / np.linalg.norm(normals[0])


def _reflection(
    store: Store, basis: Float[np.ndarray, "2 3"], normal: Float[np.ndarray, " 3"]
) -> tuple[float, int] | None:
    """The angle of incidence, and the frames' axis that lies in its plane, if the scan is one in reflection.

    It is if the detector faces the reflected beam, or else if the stage moves along the tilted surface. In tomography
    the sample is tilted too, but the stage moves across the beam.
    """
    if _faces(basis, _ALONG_BEAM):
        if abs(normal @ _ALONG_BEAM) > np.cos(_SLIGHT_TILT):
            return None
        spread = _positions(store, np.stack([normal, _ALONG_BEAM]))
        if spread is None or not np.less(*np.nanstd(spread, axis=0) * [1, np.sin(_SLIGHT_TILT)]):
            return None
    elif not _faces(basis, _ALONG_BEAM - 2 * (_ALONG_BEAM @ normal) * normal):
        raise InputError("the detector is tilted against both the direct beam and its reflection: that is not modelled")
    leaning = abs(basis @ normal)
    if leaning.min() > np.sin(_SLIGHT_TILT):
        raise InputError("reflection needs the frames' rows or their columns to lie in the plane of incidence")
    return float(np.arccos(min(abs(_ALONG_BEAM @ normal), 1))), int(leaning.argmax())


def _faces(basis: Float[np.ndarray, "2 3"], beam: Float[np.ndarray, " 3"]) -> bool:
    return bool(abs(basis @ beam).max() < np.sin(_SLIGHT_TILT))


def in_surface(basis: Float[np.ndarray, "2 3"], normal: Float[np.ndarray, " 3"]) -> Float[np.ndarray, "2 3"]:
    """The unit vectors in the sample's surface that the detector sees along its rows and its columns."""
    vectors = basis - np.outer(basis @ normal, normal)
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _corner_distance(store: Store, basis: Float[np.ndarray, "2 3"]) -> float | None:
    key = f"{DETECTOR}/corner_position"
    if key not in store.arrays or np.prod(store.arrays[key].shape) != 3:
        return None
    normal = np.cross(*basis)
    distance = abs(float(_lengths(store, key).ravel() @ normal / np.linalg.norm(normal)))
    return distance if 0 < distance < np.inf else None
