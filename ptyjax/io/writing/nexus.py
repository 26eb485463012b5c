"""The NeXus view of a result file, by which silx, h5web and NeXpy find the image. It links to the root's arrays."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...errors import printable
from ...units import length_unit

_NAMES = {"µm": "um", "Å": "angstrom"}


def add_nexus(root: Any, entries: Mapping[str, Any]) -> None:
    """To an open HDF5 file that has these entries at its root."""
    root.attrs.update(NX_class="NXroot", default="entry", creator="ptyjax")
    for key, unit in json.loads(entries["units"]).items():
        if key in root:
            root[key].attrs["units"] = unit
    entry = _group(root, "entry", "NXentry", default="phase")
    # HDF5's text is UTF-8, which a file's name need not be. The entry `origin` keeps it exactly.
    origin = {key: printable(text) for key, text in json.loads(entries["origin"]).items() if isinstance(text, str)}
    entry["title"] = origin.get("scan", "a ptychographic reconstruction")
    process = _group(entry, "reconstruction", "NXprocess")
    process.update(program="ptyjax", version=entries["ptyjax_version"], **origin)
    _image(entry, "phase", root["phase"], entries.get("pixel_size"))
    _image(entry, "amplitude", np.abs(entries["object"]), entries.get("pixel_size"))


def _group(parent: Any, name: str, kind: str, **attributes: Any) -> Any:
    group = parent.create_group(name)
    group.attrs.update(NX_class=kind, **attributes)
    return group


def _image(entry: Any, name: str, values: Any, pixel: np.ndarray | None) -> None:
    has_pixel = pixel is not None and pixel.shape == (values.ndim,)
    unit, size = length_unit(max(pixel * values.shape) / 2, atomic=True) if has_pixel else ("pixel", 1.0)
    names = ["z", "y", "x"][-values.ndim :] if values.ndim <= 3 else [f"axis_{n}" for n in range(values.ndim)]
    group = _group(entry, name, "NXdata", signal=name, axes=names)
    group[name] = values
    group[name].attrs["interpretation"] = "image" if values.ndim > 1 else "spectrum"
    for n, axis in enumerate(names):
        group[axis] = np.arange(values.shape[n]) * (float(pixel[n]) / size if has_pixel else 1.0)  # type: ignore[index]
        group[axis].attrs.update(units=_NAMES.get(unit, unit), long_name=f"{axis} ({unit})")
        group.attrs[f"{axis}_indices"] = n
