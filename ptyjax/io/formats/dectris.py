"""The master file of a Dectris detector, such as an Eiger or an Arina."""

import re

from ..containers.folder import Parts
from ..containers.store import Store, held
from ..options import Options
from .description import Description, optional, quantity

_DETECTOR, _FRAMES = "entry/instrument/detector", "entry/data/data_*"


def describe(store: Store, options: Options) -> Description | None:
    """The numbered parts follow one another. An electron detector knows nothing of the beam or the camera length."""
    keys = sorted(key for key in (*store.arrays, *store.broken) if re.fullmatch(r"entry/data/data_\d+", key))
    if not keys:
        return None
    store.arrays[_FRAMES] = held(Parts({key: store.arrays[key] for key in keys if store.has(key)}))
    mask = optional(store, f"{_DETECTOR}/detectorSpecific/pixel_mask", f"{_DETECTOR}/pixel_mask")
    found = Description("Dectris", _FRAMES, mask=mask, centered=True)
    found.electrons = bool(re.search(r"\b(ARINA|ELA|QUADRO|SINGLA)\b", store.text(f"{_DETECTOR}/description").upper()))
    if not found.electrons:
        found.wavelength = quantity(store, "entry/instrument/beam/incident_wavelength", default="a")
        found.distance = quantity(store, f"{_DETECTOR}/detector_distance") or quantity(store, f"{_DETECTOR}/distance")
    found.detector_pixel = quantity(store, f"{_DETECTOR}/x_pixel_size")
    return found
