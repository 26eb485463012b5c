"""Files that follow no convention. Arrays are told apart by their shapes, and only where that leaves no doubt."""

import math

import numpy as np

from ...errors import InputError
from ..containers.store import Store
from ..containers.titles import candidates, chosen_columns
from ..options import Options
from .description import Description, pairs, stored_probe, unit_size, with_stated

_NAMES = {"npy": "NumPy array", "npz": "NumPy archive", "hdf5": "HDF5", "matlab": "MATLAB", "tiff": "TIFF"}


def describe(store: Store, options: Options) -> Description:
    """The frames are the one real array with three axes or more."""
    real = {key: array.shape for key, array in store.arrays.items() if array.dtype.kind in "uif"}
    real = {key: shape for key, shape in real.items() if not key.startswith("tru")}  # These serve to score a result.
    probes = [key for key in store.arrays if key.rsplit("/", 1)[-1].lower() == "probe"]
    stacks = [key for key, shape in real.items() if sum(n > 1 for n in shape) >= 3 and key not in probes]
    if options.data is None and len(stacks) != 1:
        if "object" in store.arrays and "format_version" in store.arrays:
            raise InputError("is a ptyjax result, not a scan")
        if store.broken and not stacks:
            store.has(next(iter(store.broken)))
        problem = (
            "several arrays could be the frames"
            if stacks
            else "the key 'intensities' is missing, and no array has three axes"
        )
        raise InputError(f"{problem}: name one with --data. The file holds {listing(store, stacks)}")
    found = Description(
        _NAMES.get(store.kind, store.kind), stacks[0] if options.data is None else named_frames(store, options.data)
    )

    shape = store.arrays[found.frames].shape
    counts = {*shape, shape[0] * shape[1], shape[-1] * shape[-2]} if len(shape) > 2 else set()
    tables = [key for key, s in real.items() if len(s) == 2 and 2 in s and s[0] * s[1] // 2 in counts]
    if options.positions is None and options.step is None and tables:
        if len(tables) > 1:
            raise InputError(
                f"several arrays could be the positions: name one with --positions: {listing(store, tables)}"
            )
        found.positions = pairs(store.read(tables[0]), tables[0])
        found.notes.append(f"positions are from '{tables[0]}', taken as {options.position_order or 'yx'}")
    elif options.positions is None and options.step is None:
        _read_motors(
            store, found, [key for key, s in real.items() if max(s, default=0) > 1 and math.prod(s) in counts], options
        )
    if len(probes) == 1:
        found.probe = stored_probe(store, probes[0])
    return with_stated(found, store) if store.kind == "npz" and found.positions is None else found


def _read_motors(store: Store, found: Description, keys: list[str], options: Options) -> None:
    """Positions with an array for each axis. Their names are read as a table's titles are."""
    keys = [key for key in keys if key != found.frames]
    if options.position_columns:
        chosen = [str(name).strip("/") for name in options.position_columns]
        for key in chosen:
            store.shape(key)  # It must be there.
    elif all(candidates(keys)):
        chosen = [keys[number] for number in chosen_columns(keys, [])]
    else:
        return
    units = [store.attribute(key, "units") for key in chosen]
    sizes = [unit_size(key, unit, "length", "m") for key, unit in zip(chosen, units, strict=True)]
    values = [store.read(key).real.ravel() for key in chosen]
    if len(values[0]) != len(values[1]):
        raise InputError(f"the positions' arrays differ in length: {listing(store, chosen)}")
    is_scaled = all(units) and options.position_unit is None
    found.positions = np.stack(values, axis=1) * (sizes if is_scaled else 1.0)
    found.position_unit = "m" if is_scaled else None
    found.notes.append(f"the positions are from '{chosen[0]}' as y and '{chosen[1]}' as x; see --position-columns")


def named_frames(store: Store, name: str) -> str:
    """The key that --data names."""
    if not store.has(name.strip("/")):
        raise InputError(f"--data names '{name}', which is not in the file. It holds {listing(store)}")
    return name.strip("/")


def listing(store: Store, keys: list[str] | None = None) -> str:
    """Some arrays' names and shapes, by default the largest."""
    keys = keys or sorted(store.arrays, key=lambda key: -sum(store.arrays[key].shape))
    return ", ".join(f"'{key}' {store.arrays[key].shape}" for key in keys[:8]) or "no arrays"
