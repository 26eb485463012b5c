"""EMD as py4DSTEM and Prismatic write it: a data cube (Rx, Ry, Qx, Qy), its axes, and perhaps a calibration."""

import math

import numpy as np

from ..containers.store import Store
from ..options import Options
from .description import Description, chosen_among, positive, with_axes

_PRISMATIC = "4DSTEM_simulation"


def describe(store: Store, options: Options) -> Description | None:
    """The only data cube in the file, or the one that is named. Of Prismatic's depths, the last."""
    cubes = [
        key for key, array in store.arrays.items() if key.endswith(("/data", "/datacube")) and len(array.shape) == 4
    ]
    cubes = [
        key for key in cubes if key.startswith("datacube_root/") or f"{key.rsplit('/', 1)[0]}/dim1" in store.arrays
    ]
    depths = sorted(key for key in cubes if key.startswith(_PRISMATIC) and "CBED_array_depth" in key)
    key = chosen_among(depths[-1:] if depths and options.data is None else cubes, options.data)
    if key is None:
        return None
    node = key.rsplit("/", 1)[0]
    root = key.split("/")[0]
    found = Description("EMD", key, centered=None if root == _PRISMATIC else True, electrons=True)
    # From py4DSTEM 0.13, 0.14 and the versions before them.
    groups = (f"{node}/calibration", f"{root}/metadatabundle/calibration", f"{root}/metadata/metadata_0/calibration")
    calibration = next((group for group in groups if group in store.groups), groups[0])

    def axis(name: str, number: int) -> tuple[object, object]:
        unit = store.value(calibration, f"{name}_pixel_units") or store.value(calibration, f"{name}_pixel_size_units")
        if unit not in (None, "pixels"):
            return store.value(calibration, f"{name}_pixel_size"), unit
        dim = f"{node}/dim{number + (f'{node}/dim0' not in store.arrays)}"
        values = store.read(dim).real.ravel() if dim in store.arrays else np.zeros(0)
        if len(values) < 2:
            return None, None
        # Prismatic's are in ångströms, although its first versions label them as nanometres.
        return float(values[1] - values[0]), {"R": "a", "Q": "1/a"}[name] if depths else store.attribute(dim, "units")

    with_axes(found, [axis(name, number) for number, name in enumerate("RRQQ")])
    if depths:
        told = f"{root}/metadata/metadata_0/original/simulation_parameters"
        found.voltage = positive(store, told, "E", 1e3)
        found.semi_angle = positive(store, told, "sa", 1e-3)
        if len(depths) > 1:
            found.notes.append(f"of {len(depths)} depths this is '{key}'; see --data")

    def number(name: str) -> float:
        value = store.value(calibration, name)
        return value if isinstance(value, float) else 0

    # py4DSTEM takes a vector on the detector into the scan's axes by swapping its components if QR_flip is set, and
    # then turning it by QR_rotation, from the first axis towards the second. The scan is thus turned the other way.
    if angle := math.radians(number("QR_rotation_degrees")) or number("QR_rotation"):
        found.rotation = -angle
    if number("QR_flip"):
        found.orientation = 4
    return found
