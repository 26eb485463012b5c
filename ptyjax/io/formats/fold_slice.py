"""The pair of files that fold_slice and PtychoShelves read: `…_dp.hdf5` with the frames, and `…_para.hdf5`."""

import numpy as np

from ...errors import InputError, naming
from ..containers.opening import open_store
from ..containers.sources import note_source
from ..containers.store import Store
from ..options import Options
from .angles import stated_angles
from .description import Description, quantity

# Positions that span more than this are in ångströms, as fold_slice has them for electrons.
_MOST_METRES = 0.5


def describe(store: Store, options: Options) -> Description | None:
    """Without the second file, the frames are those of any HDF5 file."""
    if {"ppX", "ppY"} <= set(store.arrays) and "dp" not in store.arrays:
        raise InputError("holds fold_slice's positions: name the file with the frames, which ends in _dp.hdf5")
    if "dp" not in store.arrays or store.kind != "hdf5" or store.path is None:
        return None
    path = store.path if "ppX" in store.arrays else store.path.with_name("_para".join(store.path.name.rsplit("_dp", 1)))
    if not note_source(path).is_file():
        return None
    with naming(path), open_store(path) as told:
        if "ppX" not in told.arrays:
            return None
        rows, columns = (told.read(key).real.ravel() for key in ("ppY", "ppX"))
        if len(rows) != len(columns) or not len(rows):
            raise InputError(f"'ppY' has {len(rows)} values, and 'ppX' {len(columns)}")
        unit = "a" if np.ptp(np.nan_to_num(rows)) > _MOST_METRES else "m"
        found = Description("fold_slice", "dp", positions=np.c_[rows, columns], position_unit=unit)
        found.wavelength, found.pixel_size = (quantity(told, key, default=unit) for key in ("lambda", "dx"))
        found.angles = stated_angles(told, "deg")
    if unit == "a":
        # MATLAB writes these, with ppY along its first axis, which HDF5 lists last. Those of X-rays come from Python.
        found.orientation = 4
        found.electrons = True
        found.notes.append(
            f"the lengths in {path.name} were taken as ångströms, and the frames as MATLAB's: transposed"
        )
    return found
