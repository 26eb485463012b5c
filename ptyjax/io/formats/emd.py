"""EMD 1.0 as py4DSTEM writes it: a data cube (Rx, Ry, Qx, Qy), and a calibration under the same root."""

import math

from ..containers.store import Store
from .description import Description, quantity, unit_size


def describe(store: Store) -> Description | None:
    """The only data cube in the file. With several, the user must name one."""
    cubes = [key for key, array in store.arrays.items() if key.endswith("/data") and len(array.shape) == 4]
    cubes = [key for key in cubes if key.startswith("datacube_root/") or key[:-4] + "dim0" in store.arrays]
    if len(cubes) != 1:
        return None
    calibration = cubes[0].split("/")[0] + "/metadatabundle/calibration/"
    found = Description("EMD", cubes[0], centered=True, electrons=True)

    def calibrated(name: str) -> tuple[float | None, str]:
        unit = store.text(f"{calibration}{name}_pixel_units")
        return None if unit in ("", "pixels") else quantity(store, f"{calibration}{name}_pixel_size"), unit

    step, unit = calibrated("R")
    if step:
        found.step = step * unit_size(f"{calibration}R_pixel_units", unit, "length", "m")
    size, unit = calibrated("Q")
    if size and unit.endswith("^-1"):
        found.pixel_frequency = size / unit_size(f"{calibration}Q_pixel_units", unit.removesuffix("^-1"), "length", "m")
    elif size:
        found.pixel_angle = size * unit_size(f"{calibration}Q_pixel_units", unit, "angle", "rad")

    def number(name: str) -> float:
        key = calibration + name
        return store.number(key) if key in store.arrays and store.arrays[key].dtype.kind in "buif" else 0

    # py4DSTEM takes a vector on the detector into the scan's axes by swapping its components if QR_flip is set, and
    # then turning it by QR_rotation, from the first axis towards the second. The scan is thus turned the other way.
    if angle := math.radians(number("QR_rotation_degrees")) or number("QR_rotation"):
        found.rotation = -angle
    if number("QR_flip"):
        found.orientation = 4
    return found
