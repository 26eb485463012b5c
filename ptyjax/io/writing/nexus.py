"""The NeXus view of a result file, by which silx, h5web and NeXpy find the image."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...analysis.view import View, view_for_viewers
from ...errors import printable
from ...result.result import Result
from ...units import length_unit

_NAMES = {"µm": "um", "Å": "angstrom"}


def add_nexus(result: Result, root: Any, entries: Mapping[str, Any]) -> None:
    """To an open HDF5 file that has these entries at its root."""
    root.attrs.update(NX_class="NXroot", default="entry", creator="ptyjax")
    for key, unit in json.loads(entries["units"]).items():
        if key in root:
            root[key].attrs["units"] = unit
    entry = add_group(root, "entry", "NXentry", default="phase")
    # HDF5's text is UTF-8, which a file's name need not be. The entry `origin` keeps it exactly.
    origin = {key: printable(text) for key, text in json.loads(entries["origin"]).items() if isinstance(text, str)}
    entry["title"] = origin.get("scan", "a ptychographic reconstruction")
    process = add_group(entry, "reconstruction", "NXprocess")
    process.update(program="ptyjax", version=entries["ptyjax_version"], **origin)
    view = view_for_viewers(result)
    for name, values in (("phase", entries["phase"]), ("amplitude", np.abs(entries["object"]))):
        if view is None:
            add_image(entry, name, values, *_from_zero(values.shape, entries.get("pixel_size")))
        else:
            add_image(entry, name, _viewed(root, name, values, view), view.along_axes(), view.pixel is not None)


def _viewed(root: Any, name: str, values: np.ndarray, view: View) -> Any:
    """An array of the root that the view leaves as it is, is linked to."""
    is_whole = view.shown.shape == values.shape and view.shown.all() and not view.is_turned
    return root[name] if is_whole and name in root else view.of(values).astype(values.dtype)


def _from_zero(shape: tuple[int, ...], pixel: np.ndarray | None) -> tuple[list[np.ndarray], bool]:
    sizes = np.ones(len(shape)) if pixel is None else pixel.astype(float)
    return [size * np.arange(side) for size, side in zip(sizes, shape, strict=True)], pixel is not None


def add_group(parent: Any, name: str, kind: str, **attributes: Any) -> Any:
    """One of this NeXus class."""
    group = parent.create_group(name)
    group.attrs.update(NX_class=kind, **attributes)
    return group


def add_image(
    entry: Any, name: str, values: Any, along_axes: list[np.ndarray], in_metres: bool, names: list[str] | None = None
) -> None:
    """A plot, with the coordinates along each axis."""
    span = max(np.ptp(along) for along in along_axes)
    unit, size = length_unit(span / 2, atomic=True) if in_metres else ("pixel", 1.0)
    names = names or (
        ["z", "y", "x"][-values.ndim :] if values.ndim <= 3 else [f"axis_{n}" for n in range(values.ndim)]
    )
    group = add_group(entry, name, "NXdata", signal=name, axes=names)
    group[name] = values
    group[name].attrs["interpretation"] = "image" if values.ndim > 1 else "spectrum"
    if name == "phase":
        group[name].attrs["units"] = "rad"
    for n, (axis, along) in enumerate(zip(names, along_axes, strict=True)):
        group[axis] = along / size
        group[axis].attrs.update(units=_NAMES.get(unit, unit), long_name=f"{axis} ({unit})")
        group.attrs[f"{axis}_indices"] = n
