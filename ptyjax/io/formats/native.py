"""Our own scan file."""

from ...errors import InputError
from ..containers.store import Store
from ..options import Options
from .description import Description, detector_image, optional, stored_probe, with_stated


def describe(store: Store, options: Options) -> Description | None:
    """Other keys than ours are ignored."""
    if "intensities" not in store.arrays:
        return None
    positions = optional(store, "positions")
    period = optional(store, "period")
    if positions is not None and positions.ndim == 1:
        positions = positions[:, None]
    if positions is not None and (positions.ndim != 2 or positions.dtype.kind == "c"):
        raise InputError(f"'positions' must be real with shape (frames, axes), not {positions.dtype} {positions.shape}")
    if positions is not None and store.kind == "matlab" and len(positions) == 2:
        positions = positions.T
    found = Description(
        "ptyjax scan",
        "intensities",
        axes=min(2, max(len(store.arrays["intensities"].shape) - 1, 1)) if positions is None else positions.shape[1],
        positions=positions,
        position_unit="px",
        centered=_switch(store, "centered"),
        mask=detector_image(store, "mask"),
        dark=detector_image(store, "dark"),
        flat=detector_image(store, "flat"),
        probe=stored_probe(store, "probe"),
        periodic=bool(_switch(store, "periodic")),
        period=None if period is None else tuple(period.ravel().tolist()),
        truth=optional(store, "truth"),
    )
    return with_stated(found, store)


def _switch(store: Store, key: str) -> bool | None:
    if key not in store.arrays:
        return None
    if (value := store.number(key)) not in (0, 1):
        raise InputError(f"'{key}' must be true or false")
    return bool(value)
