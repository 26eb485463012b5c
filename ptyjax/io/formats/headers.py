"""Electron detectors' own files, whose containers have read their headers."""

from ..containers.store import Store
from ..options import Options
from .description import Description, positive, with_axes


def describe(store: Store, options: Options) -> Description | None:
    """EMPAD, Merlin, MRC, blockfile and Gatan."""
    if store.kind not in ("EMPAD", "Merlin", "MRC", "blockfile", "Gatan"):
        return None
    found = Description(store.kind, "data", centered=True, voltage=positive(store, "", "voltage"))
    found.electrons = store.kind != "Merlin"  # That one counts X-rays too.
    rows, columns, step = (positive(store, "", name) for name in ("rows", "columns", "step"))
    found.raster = (int(rows), int(columns)) if rows and columns else None
    found.flyback = bool(store.value("", "flyback")) or (None if store.value("", "may_fly_back") else False)
    axes = [(store.value(name, "scale"), store.value(name, "units")) for name in store.groups if name]
    found.frame_axis = "last" if store.value("", "scan_last") else None
    return with_axes(found, axes or [(step, "m"), (positive(store, "", "other_step") or step, "m"), (0, ""), (0, "")])
