"""Telling ptyjax's own outputs from all other files.

Pictures and exports carry a mark. Other outputs, and those of releases that wrote no mark, are known by their content.
"""

import enum
import json
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...result.result import Result, origin_of
from ...status import Status
from ..containers.opening import open_store
from ..containers.store import Store


class Kind(enum.StrEnum):
    """What an output is, in the words of an error message."""

    RESULT = "a result"
    VOLUME = "a volume"
    CHECKPOINT = "a checkpoint"
    PICTURE = "a result's picture"
    PREVIEW = "a preview"
    SCAN_PICTURE = "a picture of a scan"
    COMPARISON = "a comparison"
    DEMONSTRATION = "the demonstration"
    DESIGN_PICTURE = "a picture of a design"
    UNMARKED_PICTURE = "a picture"
    TIFF = "a TIFF export"
    CXI = "a CXI export"
    SIMULATION = "a simulated scan"
    EXPERIMENT = "an experiment"
    WINDOW = "a window"
    EMPTY = "an empty file"
    FOREIGN = "a file that ptyjax did not make"


class Mark(NamedTuple):
    """What an output is, and what it was made from."""

    kind: Kind
    scan: str = ""
    """The absolute path of the input."""
    owner: str = ""
    """For a picture, the name of the file beside it that it shows."""
    image: int | None = None
    """The checksum of the object that it holds or shows."""

    def as_text(self) -> str:
        """JSON, in ASCII."""
        return json.dumps(self._asdict() | {"kind": self.kind.name})

    def as_word(self) -> str:
        """In characters that a PDF and an SVG keep as they are."""
        return f"{MARK_KEY}-{self.as_text().encode().hex()}"


MARK_KEY = "ptyjax"
"""The name of the mark among a PNG's texts, and in an ImageJ description."""
CXI_MARK = "entry_1/process_1/comments"

_SIMULATED_KEYS = {"intensities", "positions", "probe", "periodic", "centered", "truth"}
_REHEARSED_KEYS = {"truth", "true_positions", "datacube", "voltage", "semi_angle", "step", "intensities", "positions"}
_REHEARSED_KEYS |= {"centered", "mask", "wavelength", "pixel_size", "probe"}
# In pixels. No figure of ours is narrower, whereas the frames that people save with Matplotlib are.
_NARROWEST_FIGURE = 480
_PREVIEW_SIZE = (1032, 534)
_LARGEST_WINDOW = 2**20


def mark_for(kind: Kind, result: Result, owner: str = "") -> Mark:
    """The mark of a picture or an export of this result."""
    return Mark(kind, origin_of(result).get("path", ""), owner, zlib.crc32(np.asarray(result.object).tobytes()))


def mark_of(path: Path) -> Mark:
    """What an existing file is. One that cannot be read is foreign: a detector may still be writing it."""
    readers: dict[bytes, Callable[[Path], Mark | None]] = {b"\x89P": _of_png, b"II": _of_tiff, b"{\n": _of_json}
    readers |= {b"%P": _of_drawing, b"<?": _of_drawing}
    try:
        if not path.is_file():
            return Mark(Kind.FOREIGN)
        with path.open("rb") as file:
            head = file.read(2)
        found = readers.get(head, _of_arrays)(path) if head else Mark(Kind.EMPTY)
    except Exception:  # The libraries promise no particular types.
        found = None
    return found or Mark(Kind.FOREIGN)


def _parsed(text: str) -> Mark:
    fields = json.loads(text)
    return Mark(**fields | {"kind": Kind[fields["kind"]]})


def _of_png(path: Path) -> Mark | None:
    from PIL import Image

    with Image.open(path) as image:
        if MARK_KEY in image.info:
            return _parsed(image.info[MARK_KEY])
        is_figure = image.info.get("Software", "").startswith("Matplotlib") and image.width >= _NARROWEST_FIGURE
        is_preview = image.mode == "L" and image.size == _PREVIEW_SIZE
    return Mark(Kind.UNMARKED_PICTURE) if is_figure or is_preview else None


def _of_drawing(path: Path) -> Mark | None:
    found = re.search(f"{MARK_KEY}-([0-9a-f]+)".encode(), path.read_bytes())
    return _parsed(bytes.fromhex(found[1].decode()).decode()) if found else None


def _of_tiff(path: Path) -> Mark | None:
    import tifffile

    with tifffile.TiffFile(path) as file:
        described = file.imagej_metadata or {}
    if MARK_KEY in described:
        return _parsed(described[MARK_KEY])
    return Mark(Kind.TIFF) if described.get("Labels", [])[:2] == ["amplitude", "phase (rad)"] else None


def _of_json(path: Path) -> Mark | None:
    entries = json.loads(path.read_bytes())
    return Mark(Kind.EXPERIMENT, entries.get("source", "")) if "experiment_version" in entries else None


def _of_arrays(path: Path) -> Mark | None:
    with open_store(path, verify=False) as store:
        keys = set(store.arrays)
        if {"format_version", "ptyjax_version", "object"} <= keys:
            kind = Kind.CHECKPOINT if int(store.number("status")) & Status.UNFINISHED else Kind.RESULT
            return Mark(kind, json.loads(store.text("origin") or "{}").get("path", ""))
        if {"volume_version", "delta"} <= keys:
            return Mark(Kind.VOLUME)
        if store.text("entry_1/process_1/program") == "ptyjax":
            return _parsed(store.text(CXI_MARK))
        if _is_unmarked_cxi_export(store):
            return Mark(Kind.CXI)
        if _is_simulation(store):
            return Mark(Kind.SIMULATION)
        return Mark(Kind.WINDOW) if _is_window(store) else None


def _is_unmarked_cxi_export(store: Store) -> bool:
    """The CXI standard has no pixel size for an image, so only ptyjax writes one."""
    return {"entry_1/image_1/x_pixel_size", "entry_1/instrument_1/source_1/illumination"} <= set(store.arrays)


def _is_simulation(store: Store) -> bool:
    keys = set(store.arrays)
    if keys - {"period"} == _SIMULATED_KEYS:
        return store.arrays["truth"].dtype == np.complex64 and store.arrays["intensities"].dtype == np.float32
    return {"truth", "true_positions"} <= keys <= _REHEARSED_KEYS


def _is_window(store: Store) -> bool:
    """A designed window keeps the norm of the first, which is 1 unless the user gave another."""
    if store.kind != "npy" or np.prod(store.arrays["data"].shape) > _LARGEST_WINDOW:
        return False
    values = store.read("data")
    has_picture = store.path is not None and mark_of(store.path.with_suffix(".png")).owner == store.path.name
    return values.dtype.kind in "fc" and (has_picture or bool(np.isclose(np.linalg.norm(values), 1, atol=1e-4)))
