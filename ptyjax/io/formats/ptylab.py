"""PtyLab's HDF5 file, for conventional ptychography."""

from ...errors import InputError
from ..containers.store import Store
from .description import Description, optional, pairs, quantity


def describe(store: Store) -> Description | None:
    """Everything is at the root, in metres."""
    if "ptychogram" not in store.arrays:
        return None
    if "zled" in store.arrays:
        raise InputError("holds Fourier ptychography ('zled'), which ptyjax does not model")
    encoder = optional(store, "encoder")
    orientation = store.number("orientation") if "orientation" in store.arrays else 0
    if orientation not in range(8):
        raise InputError(f"'orientation' must be 0 to 7, not {orientation:g}")
    return Description(
        "PtyLab",
        "ptychogram",
        positions=None if encoder is None else pairs(encoder, "encoder"),
        position_unit="m",
        centered=True,
        orientation=int(orientation),
        wavelength=quantity(store, "wavelength"),
        distance=quantity(store, "zo"),
        detector_pixel=quantity(store, "dxd"),
    )
