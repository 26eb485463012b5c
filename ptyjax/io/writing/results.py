"""Result files, as HDF5 or `.npz`, with the same names at the root of either."""

import dataclasses
import functools
import io
import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from ... import __version__
from ...analysis.resolution import Resolution
from ...analysis.unwrap import unwrapped_phase
from ...errors import InputError, naming
from ...result.layout import SCAN_PREFIX
from ...result.result import Result, origin_of, state_entries, state_from
from ..containers.opening import open_store
from ..containers.sources import are_unchanged
from ..containers.store import reading
from .atomic import replacing
from .marks import Kind
from .names import require_replaceable
from .nexus import add_nexus

FORMAT_VERSION = 1
SUFFIXES = (".h5", ".hdf5", ".npz")
_ALWAYS = ("object", "probe", "positions", "misfit", "noise", "noise_ratio", "status", "history")
_ARRAYS: tuple[str, ...] = (
    *_ALWAYS,
    "epsilon",
    "residual",
    "read_noise",
    "gain",
    "lit",
    "frame_scale",
    "background",
    "pixel_size",
)
_ARRAYS += ("unexplained", "disagreement", "residual_by_frame", "residual_by_pixel", "excess_error")
_ARRAYS += ("slices", "slice_spacing", "rotation", "defocus", "wavelength", "held_out", "illumination", "uncertainty")
_ARRAYS += ("empty",)
# A stage's coordinates need double precision.
_ON_HOST = ("stage_origin", "stage_axes", "angle")
# These follow from the effects, and are written for other programs.
_DERIVED = ("incidence", "wavelengths", "spectral_objects", "spectral_shares")
_TEXTS = ("solver", "choices", "settings", "likeliest_cause", "origin")
_REQUIRED = (*_ALWAYS, *_TEXTS[:3], "detector", "positions_refined", "short_lag_stages_left")
_KEYS = (*_ARRAYS, *_ON_HOST, *_REQUIRED, *_TEXTS, "in_small_batches", "zero_frequency_first")
_EFFECT = "effect."
_RESOLUTION = "resolution_"
_UNITS = {
    "positions": "pixel",
    "pixel_size": "m",
    "phase": "rad",
    "uncertainty": "rad",
    "probe": "sqrt(count)",
    "background": "count",
}
_UNITS |= {"slice_spacing": "m", "rotation": "rad", "defocus": "m", "wavelength": "m"}
_UNITS |= {"stage_origin": "m", "stage_axes": "m", "angle": "rad", "incidence": "rad", "wavelengths": "m"}


def require_result_name(path: Path) -> None:
    """Refuse a name that does not say which format to write."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: a result's name must end in {', '.join(SUFFIXES)}")


def save_result(
    result: Result,
    path: str | os.PathLike,
    settings: Mapping[str, Any] | None = None,
    *,
    resolution: Resolution | None = None,
) -> None:
    """Write a result atomically, as HDF5 or `.npz` according to the name, with any settings worth recording.

    It replaces an earlier result, but no other file, and none that this result was made from.
    """
    path = Path(path)
    require_result_name(path)
    require_replaceable(path, Kind.RESULT, files_behind(result))
    write_result(result, path, settings, resolution)


def files_behind(result: Result) -> list[str]:
    """The files that a result was made from, and that are still as they were."""
    sources = origin_of(result).get("sources", {})
    return [name for name, stamp in sources.items() if are_unchanged({name: stamp})]


def write_result(result: Result, path: Path, settings: Mapping[str, Any] | None, resolution: Resolution | None) -> None:
    """Write a result under a name that has been checked."""
    entries: dict[str, Any] = {name: getattr(result, name) for name in (*_ARRAYS, *_ON_HOST)} | {
        "phase": unwrapped_phase(result),
        **{name: getattr(result, name) for name in _DERIVED},
        **state_entries(result),
        "solver": result.solver,
        "choices": json.dumps(result.choices),
        "message": result.message,
        "settings": json.dumps(dict(settings or {}), default=str),
        "units": json.dumps(_UNITS),
        "format_version": FORMAT_VERSION,
        "ptyjax_version": __version__,
    }
    entries |= {_EFFECT + name: values for name, values in result.effects.items()}
    if resolution is not None:
        entries |= resolution_entries(resolution)
    entries = {key: v if isinstance(v, str) else np.asarray(v) for key, v in entries.items() if v is not None}
    write_entries(path, entries, functools.partial(add_nexus, result))


def write_entries(path: Path, entries: Mapping[str, Any], add_view: Callable[..., None]) -> None:
    """Atomically, as `.npz` or as HDF5 according to the name. Only HDF5 gets the NeXus view."""
    with replacing(path) as file:
        if path.suffix.lower() == ".npz":
            np.savez(file, allow_pickle=False, **entries)
        else:
            file.write(hdf5_bytes(entries, {}, add_view))


def hdf5_bytes(
    entries: Mapping[str, Any], links: Mapping[str, str], finish: Callable[..., None] | None = None
) -> memoryview:
    """An HDF5 file, built in memory because the library does not survive a write that fails."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as root:
        root.update(entries)
        root.update({name: h5py.SoftLink(f"/{target}") for name, target in links.items()})
        if finish:
            finish(root, entries)
    return buffer.getbuffer()


def load_result(path: str | os.PathLike) -> Result:
    """Read what `save_result` or `ptyjax reconstruct` wrote."""
    path = Path(path)
    with naming(path), reading():
        return result_from(read_entries(path))


def read_entries(path: Path) -> dict[str, Any]:
    """Everything at the root of a result file, with text as `str`."""
    with open_store(path) as store:
        if "format_version" not in store.arrays or "object" not in store.arrays:
            raise InputError("is not a ptyjax result: it has no 'format_version' and 'object'")
        if (version := store.number("format_version")) != FORMAT_VERSION:
            raise InputError(
                f"has 'format_version' {version:g}, and this ptyjax reads up to {FORMAT_VERSION}: upgrade it"
            )
        known = [key for key in store.arrays if key in _KEYS or key.startswith((_EFFECT, _RESOLUTION, SCAN_PREFIX))]
        return {key: store.text(key) if key in _TEXTS else store.read(key) for key in known}


def result_from(entries: Mapping[str, Any]) -> Result:
    """The result that `read_entries` found."""
    if missing := [key for key in _REQUIRED if key not in entries]:
        raise InputError(f"the key '{missing[0]}' is missing")
    arrays: dict[str, Any] = {key: jnp.asarray(entries[key]) for key in _ARRAYS if key in entries}
    arrays |= {key: entries[key] for key in _ON_HOST if key in entries}
    return Result(
        **arrays,
        solver=entries["solver"],
        choices=tuple(json.loads(entries["choices"])),
        effects={key.removeprefix(_EFFECT): jnp.asarray(v) for key, v in entries.items() if key.startswith(_EFFECT)},
        **state_from(entries),
    )


def resolution_entries(resolution: Resolution) -> dict[str, Any]:
    """As a file has them."""
    return {_RESOLUTION + name: value for name, value in dataclasses.asdict(resolution).items()}


def resolution_from(entries: Mapping[str, Any]) -> Resolution | None:
    """The resolution that `read_entries` found, if one was measured."""
    found = {key.removeprefix(_RESOLUTION): value for key, value in entries.items() if key.startswith(_RESOLUTION)}
    if not found:
        return None
    metres = float(found["metres"]) if "metres" in found else None
    return Resolution(float(found["pixels"]), metres, found["frequencies"], found["correlation"], found["threshold"])
