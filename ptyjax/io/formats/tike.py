"""tike's `.npz`."""

from ..containers.store import Store
from ..options import Options
from .description import Description, pairs, stored_probe


def describe(store: Store, options: Options) -> Description | None:
    """Positions are in pixels, zero frequency comes first, and arrays have leading axes of length 1."""
    if store.kind != "npz" or not {"data", "scan"} <= set(store.arrays):
        return None
    positions = pairs(store.read("scan"), "scan")
    probe = stored_probe(store, "probe")
    return Description("tike", "data", positions=positions, position_unit="px", centered=False, probe=probe)
