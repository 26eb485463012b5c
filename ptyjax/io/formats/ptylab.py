"""PtyLab's HDF5 and MATLAB files, for conventional ptychography."""

import numpy as np

from ...errors import InputError
from ..containers.store import Store
from ..options import Options
from .description import Description, optional, pairs, quantity, stored_probe

# In metres.
_LONGEST = 0.01


def describe(store: Store, options: Options) -> Description | None:
    """Everything is at the root, or in one MATLAB structure, in metres."""
    frames = next((key for key in store.arrays if key.split("/")[-1] == "ptychogram"), None)
    if frames is None or (frames != "ptychogram" and store.kind != "matlab"):
        return None
    at = frames.removesuffix("ptychogram")
    if f"{at}zled" in store.arrays:
        raise InputError("holds Fourier ptychography in a structure: name its images with --data, and give --leds")
    encoder = optional(store, f"{at}encoder")
    pixels = optional(store, f"{at}positions")
    orientation = store.number(f"{at}orientation") if f"{at}orientation" in store.arrays else 0
    if orientation not in range(8):
        raise InputError(f"'orientation' must be 0 to 7, not {orientation:g}")
    found = Description(
        "PtyLab",
        frames,
        centered=True,
        orientation=int(orientation),
        probe=stored_probe(store, f"{at}probe"),
        wavelength=quantity(store, f"{at}wavelength"),
        distance=quantity(store, f"{at}zo"),
        detector_pixel=quantity(store, f"{at}dxd"),
    )
    if encoder is not None:
        found.positions = pairs(encoder, "encoder")
        found.position_unit = "m"
    elif pixels is not None:
        found.positions = pairs(pixels, "positions")
        found.position_unit = (
            "m" if np.ptp(np.nan_to_num(found.positions), axis=0).max() < 0.5 else "px"
        )  # Early files' are.
    if (
        found.detector_pixel is None
        and (coordinates := optional(store, f"{at}xd")) is not None
        and coordinates.size > 1
    ):
        found.detector_pixel = abs(float(np.diff(coordinates.real.ravel())[0])) or None
    if (theta := optional(store, f"{at}theta")) is not None and theta.size == 1 and (angle := float(theta.real.sum())):
        # PtyLab computes with degrees, and its manual says radians.
        found.incidence = angle if abs(angle) < np.pi / 2 else np.radians(angle)
        found.notes.append(f"the file's 'theta' was taken as reflection at {np.degrees(found.incidence):.4g}°")
    for key in ("wavelength", "spectralDensity"):
        if (values := optional(store, at + key)) is not None and len(lines := np.unique(values.real)) > 1:
            if not (lines[0] > 0 and lines[-1] < _LONGEST):
                raise InputError(f"'{key}' must list wavelengths in metres")
            found.wavelengths = tuple(lines.tolist())
    if found.wavelengths:
        found.notes.append(f"the file lists {len(found.wavelengths)} wavelengths, as --wavelengths would")
    return found
