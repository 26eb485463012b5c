"""A volume's file, as HDF5 or `.npz`, and its TIFF stack."""

import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...analysis.volume import SENSE, Volume
from ...errors import InputError, naming
from ...status import Status
from ..containers.opening import open_store
from ..containers.store import reading
from .marks import MARK_KEY, Kind, Mark
from .names import require_replaceable
from .nexus import add_group, add_image
from .results import require_result_name, resolution_entries, resolution_from, write_entries

VOLUME_VERSION = 1
_ARRAYS = ("delta", "beta", "angles", "moves", "used", "sinograms")
_NUMBERS = ("voxel_size", "wavelength", "roll", "unexplained")
_LISTS = ("choices", "notes")
_UNITS = {"voxel_size": "m", "wavelength": "m", "angles": "rad", "roll": "rad", "electron_density": "1/m^3"}


def save_volume(volume: Volume, path: str | os.PathLike, settings: Mapping[str, Any] | None = None) -> None:
    """Write it atomically, as HDF5 or `.npz` according to the name. It replaces no file but an earlier volume."""
    path = Path(path)
    require_result_name(path)
    require_replaceable(path, Kind.VOLUME)
    entries: dict[str, Any] = {name: np.asarray(getattr(volume, name)) for name in (*_ARRAYS, *_NUMBERS)}
    entries |= {name: json.dumps(getattr(volume, name)) for name in _LISTS}
    entries |= {} if (density := volume.electron_density) is None else {"electron_density": density}
    entries |= resolution_entries(volume.resolution) | {
        "status": int(volume.status),
        "message": volume.message,
        "sense": SENSE,
        "settings": json.dumps(dict(settings or {}), default=str),
        "volume_version": VOLUME_VERSION,
        "ptyjax_version": __version__,
    }
    write_entries(path, entries, _add_nexus)


def _add_nexus(root: Any, entries: Mapping[str, Any]) -> None:
    root.attrs.update(NX_class="NXroot", default="entry", creator="ptyjax")
    for key in set(_UNITS) & set(root):
        root[key].attrs["units"] = _UNITS[key]
    entry = add_group(root, "entry", "NXentry", default="delta")
    entry["title"] = "a ptychographic tomogram"
    add_group(entry, "reconstruction", "NXprocess").update(program="ptyjax", version=__version__)
    along_axes = [entries["voxel_size"] * (np.arange(side) - side // 2) for side in entries["delta"].shape]
    for name in [key for key in ("delta", "beta", "electron_density") if key in root]:
        add_image(entry, name, root[name], along_axes, in_metres=True, names=["y", "z", "x"])


def load_volume(path: str | os.PathLike) -> Volume:
    """Read what `save_volume` or `ptyjax tomography` wrote."""
    path = Path(path)
    with naming(path), reading(), open_store(path) as store:
        if "volume_version" not in store.arrays:
            raise InputError("is not a ptyjax volume: it has no 'volume_version'")
        if (version := store.number("volume_version")) != VOLUME_VERSION:
            raise InputError(f"has 'volume_version' {version:g}, and this ptyjax reads {VOLUME_VERSION}: upgrade it")
        fields: dict[str, Any] = {name: store.read(name) for name in _ARRAYS}
        fields |= {name: store.number(name) for name in _NUMBERS}
        fields |= {name: tuple(json.loads(store.text(name))) for name in _LISTS}
        rings = resolution_from({key: store.read(key) for key in store.arrays if key.startswith("resolution_")})
        fields |= {"resolution": rings, "status": Status(int(store.number("status"))), "message": store.text("message")}
    return Volume(**fields)


def tiff_of(volume: Volume) -> memoryview:
    """A page of δ for each height, as ImageJ reads it."""
    import tifffile

    micrometres = 1e6 * volume.voxel_size
    metadata = {"axes": "ZYX", "unit": "um", "spacing": micrometres, MARK_KEY: Mark(Kind.TIFF).as_text()}
    buffer = io.BytesIO()
    tifffile.imwrite(buffer, volume.delta, imagej=True, resolution=(1 / micrometres,) * 2, metadata=metadata)
    return buffer.getbuffer()
