"""The master file of a Dectris detector, such as an Eiger or an Arina."""

import re
from pathlib import Path

import numpy as np

from ...errors import naming
from ..containers.folder import Parts
from ..containers.opening import open_store
from ..containers.sources import note_source
from ..containers.store import Store, Stored, as_text, in_memory, reading
from ..options import Options
from .description import Description, detector_image, positive, quantity

_DETECTOR = "entry/instrument/detector"
_FRAMES = "entry/data/data_*"
_WHOLE = "entry/data/data"


class _FirstChannel:
    def __init__(self, whole: Stored) -> None:
        self._whole = whole
        self.shape = (whole.shape[0], *whole.shape[2:])
        self.dtype = whole.dtype

    def __getitem__(self, index: tuple[slice]) -> np.ndarray:
        return self._whole.source()[index[0], 0]


def describe(store: Store, options: Options) -> Description | None:
    """Numbered parts follow one another, or one array has an axis of channels. An Arina knows no camera length."""
    keys = sorted(key for key in (*store.arrays, *store.broken) if re.fullmatch(r"entry/data/data_\d+", key))
    masks = [f"{_DETECTOR}/detectorSpecific/pixel_mask", f"{_DETECTOR}/pixel_mask"]
    notes = []
    if "entry/data/channel" in store.arrays and store.has(_WHOLE) and len(store.arrays[_WHOLE].shape) == 4:
        with reading("'entry/data/channel'"):
            channel, *others = map(as_text, np.ravel(store.arrays["entry/data/channel"].source()[()]))
        store.arrays[_FRAMES] = in_memory(_FirstChannel(store.arrays[_WHOLE]))
        masks.insert(0, f"{_DETECTOR}/{channel}_channel/pixel_mask")
        if others:
            notes.append(f"of the detector's channels, this is {channel}")
    elif keys:
        store.arrays[_FRAMES] = in_memory(Parts({key: store.arrays[key] for key in keys if store.has(key)}))
    else:
        return None
    found = Description("Dectris", _FRAMES, mask=detector_image(store, *masks), centered=True, notes=notes)
    found.electrons = bool(re.search(r"\b(ARINA|ELA|QUADRO|SINGLA)\b", store.text(f"{_DETECTOR}/description").upper()))
    found.detector_pixel = quantity(store, f"{_DETECTOR}/x_pixel_size")
    if found.electrons:
        found.voltage = quantity(store, f"{_DETECTOR}/detectorSpecific/photon_energy", "energy", "ev")
        return _with_raster(found, store.path)
    found.wavelength = quantity(store, "entry/instrument/beam/incident_wavelength", default="a")
    found.distance = quantity(store, f"{_DETECTOR}/detector_distance") or quantity(store, f"{_DETECTOR}/distance")
    return found


def _with_raster(found: Description, master: Path | None) -> Description:
    """The scan's controller leaves a file of its own beside the master."""
    if master is None or "_master" not in master.name:
        return found
    if not (path := note_source(master.with_name(master.name.replace("_master", "")))).is_file():
        return found
    with naming(path), open_store(path) as told:
        rows, columns = (positive(told, "STEM Metadata", f"NumPixels{axis}") for axis in "YX")
        found.raster = (int(rows), int(columns)) if rows and columns else None
        found.step = positive(told, "STEM Metadata", "Pixel Size", 1e-9)
        found.voltage = positive(told, "STEM Metadata", "High Tension") or found.voltage
    return found
