"""HyperSpy's `.hspy`."""

import re

from ..containers.store import Store
from ..options import Options
from .description import Description, chosen_among, positive, with_axes


def describe(store: Store, options: Options) -> Description | None:
    """The axes give the step and the pixel, and the metadata the beam, in keV and mrad."""
    key = chosen_among([key for key in store.arrays if re.fullmatch(r"Experiments/[^/]+/data", key)], options.data)
    if key is None:
        return None
    node = key.removesuffix("/data")
    beam = f"{node}/metadata/Acquisition_instrument/TEM"
    found = Description("HyperSpy", key, electrons=True, voltage=positive(store, beam, "beam_energy", 1e3))
    found.semi_angle = positive(store, beam, "convergence_angle", 1e-3)
    names = [f"{node}/axis-{n}" for n in range(len(store.arrays[key].shape))]
    return with_axes(found, [(store.value(name, "scale"), store.value(name, "units")) for name in names])
