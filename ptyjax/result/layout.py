"""What a result keeps of its scan: how the frames are laid out, and how the beam reaches them."""

import json
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..model.propagation import FarField, NearField, Propagator, Shape
from ..model.scan import Scan
from ..numerics.arrays import Values

SCAN_PREFIX = "scan_"
"""That of a file's entries on the scan."""


class Layout(eqx.Module):
    """The fields are as in `Model`."""

    detector: Shape = eqx.field(static=True)
    zero_first: bool = eqx.field(static=True)
    """Whether the frames are far fields that are stored with zero frequency first."""
    periodic: bool = eqx.field(static=True)
    propagator: Propagator | None
    """None if the file of an earlier release does not say."""
    is_grid: bool = eqx.field(static=True, default=False)
    mask: Bool[Values, "*detector"] | None = None
    saturation: Float[Values, ""] | None = None

    @property
    def centered(self) -> bool:
        return isinstance(self.propagator, FarField) and not self.zero_first

    def entries(self) -> dict[str, Any]:
        """As a file has it. None stands for an entry that is left out."""
        near = self.propagator if isinstance(self.propagator, NearField) else None
        return {
            "detector": self.detector,
            "zero_frequency_first": self.zero_first,
            "scan_periodic": self.periodic,
            "scan_is_grid": self.is_grid,
            "scan_mask": self.mask,
            "scan_saturation": self.saturation,
            "scan_far_field": isinstance(self.propagator, FarField),
            "scan_near_field": near and np.hstack([near.wavelength, near.distance, near.pixel_size]),
        }

    @staticmethod
    def from_entries(entries: Mapping[str, Any]) -> "Layout":
        """The inverse of `entries`."""
        detector = tuple(entries["detector"].tolist())
        if "scan_periodic" not in entries:
            return _of_earlier_release(entries, detector)
        propagator: Propagator | None = FarField() if entries["scan_far_field"] else None
        if (near := entries.get("scan_near_field")) is not None:
            propagator = NearField(near[0], near[1], near[2:])
        return Layout(
            detector,
            bool(entries["zero_frequency_first"]),
            bool(entries["scan_periodic"]),
            propagator,
            bool(entries["scan_is_grid"]),
            entries.get("scan_mask"),
            entries.get("scan_saturation"),
        )


def layout_of(scan: Scan, detector: Shape, is_grid: bool = False) -> Layout:
    """That of a scan with such frames."""
    zero_first = isinstance(scan.propagator, FarField) and not scan.centered
    return Layout(detector, zero_first, scan.periodic, scan.propagator, is_grid, scan.mask, scan.saturation)


def _of_earlier_release(entries: Mapping[str, Any], detector: Shape) -> Layout:
    """These stored little of the scan, but their settings and their arrays show most of it."""
    settings = json.loads(entries["settings"])
    centered = settings.get("centered")
    zero_first = entries.get("zero_frequency_first")
    window = entries["probe"].shape[1:]
    shape = entries["object"].shape
    periodic = bool(np.any(np.floor(entries["positions"].max(axis=0)) + window > np.add(shape, 1)))
    is_lifted = "residual" not in entries  # The paper's solvers take far fields alone.
    is_said_near = bool(settings.get("near_field") or settings.get("focus_distance"))
    if is_lifted or (zero_first is None and centered is not None):
        zero_first = not (centered or is_said_near)
    # Frames that are neither centred nor have zero frequency first are images in a near field. Without settings, as
    # when Python saved it, a result could be either only if it has what a near field needs.
    may_be_near = window == detector and "wavelength" in entries and "rotation" not in entries
    is_far = zero_first or centered or (zero_first is not None and centered is None and not may_be_near)
    unmeasured = entries["residual_by_pixel"] == 0 if "residual_by_pixel" in entries else np.zeros(detector, bool)
    mask = unmeasured if unmeasured.any() and not unmeasured.all() else None
    return Layout(detector, bool(zero_first), periodic, FarField() if is_far else None, mask=mask)
