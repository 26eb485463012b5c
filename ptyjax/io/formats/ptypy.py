"""ptypy's prepared data, `.ptyd`."""

import re

import numpy as np

from ...units import PLANCK_EV_METRES
from ..containers.folder import Parts
from ..containers.store import Store, Unread, in_memory
from ..options import Options
from .description import Description, optional, pairs, quantity

_FRAMES = "chunks/*/data"


def describe(store: Store, options: Options) -> Description | None:
    """Numbered chunks follow one another. A pixel is bad where its weight is 0, and positions are (row, column)."""
    numbers = {int(m[1]) for key in (*store.arrays, *store.broken) if (m := re.fullmatch(r"chunks/(\d+)(/data)?", key))}
    chunks = [f"chunks/{n}" for n in sorted(numbers) if store.has(f"chunks/{n}/data")]
    if not chunks:
        return None
    store.arrays[_FRAMES] = in_memory(Parts({chunk: store.arrays[f"{chunk}/data"] for chunk in chunks}))
    energy = quantity(store, "meta/energy", "energy", "kev")
    pitch = optional(store, "meta/psize")
    found = Description("ptypy", _FRAMES, position_unit="m", centered=True, distance=quantity(store, "meta/distance"))
    found.wavelength = energy and PLANCK_EV_METRES / energy
    found.near_field = store.text("meta/propagation") == "nearfield"
    found.detector_pixel = (
        pitch.ravel().astype(float) if pitch is not None and pitch.size <= 2 and pitch.all() else None
    )
    if all(store.has(f"{chunk}/positions") for chunk in chunks):
        found.positions = np.concatenate([pairs(store.read(f"{chunk}/positions"), "positions") for chunk in chunks])
    keys = (*(f"{chunk}/weights" for chunk in chunks), "meta/weight2d", "common/weight2d")
    found.mask = _mask(store, [key for key in keys if store.has(key)])
    return found


def _mask(store: Store, keys: list[str]) -> Unread | None:
    keys = [key for key in keys if len(store.shape(key)) >= 2 and all(store.shape(key))]
    if not keys:
        return None
    shape = max(store.shape(key)[-2:] for key in keys)

    def read() -> np.ndarray:
        return np.any([(store.read(key) == 0).reshape(-1, *shape).any(axis=0) for key in keys], axis=0)

    return Unread(shape, read)
