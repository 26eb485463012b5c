"""Nion Swift's `.ndata1` and `.h5`: a cube, and its properties in JSON."""

import json
from collections.abc import Iterator
from typing import Any

from ..containers.store import Store, reading
from ..options import Options
from .description import Description, with_axes


def describe(store: Store, options: Options) -> Description | None:
    """The axes give the step and the pixel, and the instrument's notes the voltage."""
    if "data" not in store.arrays:
        return None
    text = store.value("", "metadata.json") or store.attribute("data", "properties")
    if not isinstance(text, str) or "_calibrations" not in text:
        return None
    with reading("its properties"):
        properties = json.loads(text)
        axes = properties.get("dimensional_calibrations") or properties.get("spatial_calibrations", [])
        scales = [(float(axis["scale"]), axis["units"]) for axis in axes]
        voltage = next(_voltages(properties), None)
    return with_axes(Description("Nion Swift", "data", electrons=True, voltage=voltage), scales)


def _voltages(node: Any) -> Iterator[float]:
    """Each version of Swift keeps it in another group."""
    for key, value in node.items() if isinstance(node, dict) else ():
        if key in ("high_tension", "high_tension_v") and value:
            yield float(value)
        yield from _voltages(value)
