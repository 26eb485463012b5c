"""Results in other programs' formats: CXI and TIFF."""

import dataclasses
import io
import os
from pathlib import Path
from typing import IO, Any

import numpy as np
from jaxtyping import Float

from ...analysis.unwrap import unwrapped_phase
from ...analysis.view import view_for_viewers
from ...analysis.volume import Volume
from ...data.stack import in_chunks
from ...errors import InputError
from ...result.narrowing import has_overspill, narrowed
from ...result.result import Result
from ...units import JOULES_PER_EV, PLANCK_EV_METRES
from ..dataset import Dataset
from ..formats import cxi
from .atomic import replacing
from .marks import CXI_MARK, MARK_KEY, Kind, mark_for
from .names import Inputs, require_replaceable
from .results import files_behind, hdf5_bytes
from .volumes import tiff_of

EXPORTS = {".cxi": Kind.CXI, ".tif": Kind.TIFF, ".tiff": Kind.TIFF}


def export(result: Result | Volume, path: str | os.PathLike, data: Dataset | None = None) -> None:
    """Write `.tif` (amplitude, then unwrapped phase, of each slice), or `.cxi`, which holds the scan `data` too.

    Of a volume it writes δ, as `.tif`. It replaces an earlier export, but no other file, and none that the result or
    the scan was read from.
    """
    path = Path(path)
    if isinstance(result, Volume):
        require_stack_name(path)
        with replacing(path) as file:
            file.write(tiff_of(result))
        return
    require_exportable(path, result.object.ndim, data)
    require_replaceable(path, export_kind(path), [*files_behind(result), *(data._sources if data else ())])
    with replacing(path) as file:
        if data is not None and path.suffix.lower() == ".cxi":
            _write_cxi(file, result, data)
        else:
            file.write(_tiff(result))


def export_kind(path: Path) -> Kind:
    """The kind of export that a name asks for."""
    if path.suffix.lower() not in EXPORTS:
        raise InputError(f"{path}: an export's name must end in .cxi, .tif or .tiff")
    return EXPORTS[path.suffix.lower()]


def require_stack_name(path: Path, inputs: Inputs = ()) -> None:
    """Refuse a name under which a volume cannot be exported."""
    if export_kind(path) is not Kind.TIFF:
        raise InputError(f"{path}: a volume's export must end in .tif or .tiff")
    require_replaceable(path, Kind.TIFF, inputs)


def require_exportable(path: Path, axes: int, data: Dataset | None) -> None:
    """Refuse an export that cannot be made."""
    kind = export_kind(path)
    if axes != 2:
        raise InputError(f"{path}: only an object with two axes can be exported")
    if kind is Kind.CXI:
        if data is None or data._instrument is None:
            raise InputError(f"{path}: a CXI file holds the scan too, so pass the `data` that `load` returned")
        data._instrument.require_pixel_size(f"{path}: CXI")
        if data._instrument.wavelength is None:
            raise InputError(f"{path}: CXI needs --energy, --voltage or --wavelength")


def _tiff(result: Result) -> memoryview:
    import tifffile

    view = view_for_viewers(result)
    assert view is not None
    layers = (
        [result]
        if result.slices is None
        else [dataclasses.replace(result, object=one, slices=None) for one in result.slices]
    )
    pages = np.array([[view.of(np.abs(one.object)), view.of(unwrapped_phase(one))] for one in layers], np.float32)
    metadata: dict[str, Any] = {"axes": "ZCYX", "Labels": len(layers) * ["amplitude", "phase (rad)"]}
    metadata[MARK_KEY] = mark_for(Kind.TIFF, result).as_text()
    resolution = None
    if view.pixel is not None:
        metadata["unit"] = "um"
        resolution = tuple(1e-6 / view.pixel[::-1])
        if view.corner is not None:  # ImageJ wants the pixel at which the coordinates are zero.
            metadata["yorigin"], metadata["xorigin"] = (-view.corner / view.pixel).tolist()
    if result.slices is not None:
        metadata["spacing"] = 1e6 * float(np.asarray(result.slice_spacing))
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, pages, imagej=True, resolution=resolution, metadata=metadata)
    return buffer.getbuffer()


def _write_cxi(file: IO[bytes], result: Result, data: Dataset) -> None:
    known = data._instrument
    scan = data.scan
    frames = data.intensities
    assert known is not None and known.pixel_size is not None and known.wavelength is not None
    # Where only angles are known, as in an electron microscope, the detector is put at one metre.
    distance = known.distance or 1.0
    normal = _surface_normal(result)
    pixel = known.pixel_size if normal is None else np.asarray(result.pixel_size, float)
    along_axes = cxi.DEFAULT_BASIS if normal is None else cxi.in_surface(cxi.DEFAULT_BASIS, normal)
    pitch = known.detector_pixel
    if normal is not None:
        pitch = distance * np.asarray(result.effects["Reflection.detector_span"], float) / frames.shape[1:]
    elif pitch is None or not known.near_field:
        pitch = known.wavelength * distance / (pixel * frames.shape[1:])

    def centred(values: np.ndarray) -> np.ndarray:
        return values if scan.centered or known.near_field else np.fft.fftshift(values, (-2, -1))

    bad = np.zeros(frames.shape[1:], bool) if scan.mask is None else scan.mask
    own_pixel = pixel * frames.shape[1:] / result.probe.shape[1:] if has_overspill(result) else pixel
    translation = -(np.asarray(result.positions, float) * own_pixel) @ along_axes
    basis = cxi.DEFAULT_BASIS * pitch[:, None]
    # The beam runs along z, and meets the middle of the pixel that holds zero frequency.
    corner = np.array([0, 0, distance]) - (np.array(frames.shape[1:]) // 2 + 0.5) @ basis
    entries = {
        "cxi_version": 160,
        "number_of_entries": 1,
        "entry_1/process_1/program": "ptyjax",
        CXI_MARK: mark_for(Kind.CXI, result).as_text(),
        f"{cxi.SOURCE}/wavelength": known.wavelength,
        f"{cxi.SOURCE}/energy": PLANCK_EV_METRES / known.wavelength * JOULES_PER_EV,
        cxi.PROBE: np.asarray(narrowed(result).probe),
        f"{cxi.DETECTOR}/mask": centred(bad).astype(np.uint32),
        f"{cxi.DETECTOR}/distance": distance,
        f"{cxi.DETECTOR}/basis_vectors": basis,
        f"{cxi.DETECTOR}/corner_position": corner,
        f"{cxi.DETECTOR}/y_pixel_size": pitch[0],
        f"{cxi.DETECTOR}/x_pixel_size": pitch[1],
        cxi.TRANSLATION: translation,
        "entry_1/image_1/data": np.asarray(result.object),
        "entry_1/image_1/data_space": "real",
        "entry_1/image_1/y_pixel_size": own_pixel[0],
        "entry_1/image_1/x_pixel_size": own_pixel[1],
    }
    entries |= {cxi.FOCUS: known.focus_distance or np.inf} if known.near_field else {}
    entries |= {} if normal is None else {cxi.SURFACE_NORMAL: normal}
    links = {
        "entry_1/data_1/data": f"{cxi.DETECTOR}/data",
        "entry_1/data_1/translation": cxi.TRANSLATION,
        f"{cxi.DETECTOR}/translation": cxi.TRANSLATION,
    }
    content, start = _with_room(hdf5_bytes(entries, links), f"{cxi.DETECTOR}/data", frames.shape, frames.dtype)
    file.write(content)
    file.seek(start)
    for chunk in in_chunks(frames):
        file.write(np.ascontiguousarray(centred(np.where(bad, 0, chunk)), frames.dtype).data)


def _surface_normal(result: Result) -> Float[np.ndarray, " 3"] | None:
    """In reflection, with the beam that reaches the detector along z."""
    if result.incidence is None:
        return None
    angle = float(result.incidence)
    return np.sin(angle) * cxi.DEFAULT_BASIS[int(result.effects["Reflection.axis"])] + [0, 0, np.cos(angle)]


def _with_room(content: memoryview, key: str, shape: tuple[int, ...], dtype: np.dtype) -> tuple[memoryview, int]:
    """An HDF5 file with one more array, whose values are left out, and the offset at which they belong.

    The array is contiguous, so plain writes can fill it, and those fail cleanly on a full disk.
    """
    import h5py

    buffer = io.BytesIO(content)
    with h5py.File(buffer, "r+") as root:
        array = root.create_dataset(key, shape, dtype)
        root.flush()
        array[(0,) * len(shape)] = 0  # Only now is it given its place, which is after all else.
        start = array.id.get_offset()
    return buffer.getbuffer(), start
