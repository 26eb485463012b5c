"""Gatan's `.dm3` and `.dm4`. RosettaSciIO reads the tags, and the frames are mapped."""

import math
import struct
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import InputError
from .store import Store, Stored, constant, mapped, optional_module
from .titles import is_unit


def is_gatan(head: bytes) -> bool:
    """The version comes first, then the length, and then 1 for little-endian data."""
    return any(head[:4] == bytes([0, 0, 0, v]) and head[at : at + 4] == b"\0\0\0\1" for v, at in ((3, 8), (4, 12)))


def open_gatan(path: Path, file: IO[bytes]) -> Store:
    """The largest image, with its axes as the groups "axis-0" and so on."""
    (length,) = struct.unpack_from(">I" if file.read(4)[3] == 3 else ">Q", file.read(8))
    if length > file.seek(0, 2):
        raise InputError(f"is cut short: it has {file.tell():,} bytes, and its header says {length:,}")
    reader = optional_module("rsciio.digitalmicrograph", "a Gatan file")
    image = max(
        reader.file_reader(str(path), lazy=True, order="C", chunks=-1), key=lambda i: math.prod(i["data"].shape)
    )
    tags = image["original_metadata"]["ImageList"]["TagGroup0"]
    shape = image["data"].shape
    dtype = image["data"].dtype
    offset = tags["ImageData"]["Data"]["offset"]
    mapped(file, np.dtype(dtype), offset, shape)
    groups = {f"axis-{n}": constant(axis) for n, axis in enumerate(image["axes"])}
    about = tags.get("ImageTags", {})
    # Unless the order was swapped, the scan's axes run fastest. Axes with units say so themselves.
    meta = about.get("Meta Data", {})
    units = [str(axis.get("units")) for axis in image["axes"]]
    scanned = [is_unit(unit) and unit != "px" for unit in units]
    is_spectrum_order = meta.get("Format") == "Diffraction image" and not meta.get("Data Order Swapped")
    scan_last = len(shape) == 4 and (scanned[2] if scanned[0] != scanned[2] else is_spectrum_order)
    groups[""] = constant({"voltage": about.get("Microscope Info", {}).get("Voltage"), "scan_last": scan_last})
    return Store("Gatan", {"data": Stored(shape, dtype, lambda: mapped(file, np.dtype(dtype), offset, shape))}, groups)
