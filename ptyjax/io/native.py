"""Our own scan file, an `.npz`."""

import dataclasses
import zipfile
import zlib
from pathlib import Path

import numpy as np
from jaxtyping import Inexact, Real

from ..errors import InputError
from ..model.scan import Scan
from .atomic import replacing
from .centre import find_centring


@dataclasses.dataclass(frozen=True)
class Dataset:
    """What a scan file holds, ready for `reconstruct`."""

    intensities: Real[np.ndarray, "frames *detector"]
    probe: Inexact[np.ndarray, "..."] | None
    scan: Scan
    truth: Inexact[np.ndarray, "*shape"] | None = None
    """The object of a simulated scan. It serves to judge results; no solver sees it."""
    notes: tuple[str, ...] = ()
    """What the file did not say, and how it was settled."""


def read_scan(path: Path) -> Dataset:
    """Read and check a scan. Errors name the key at fault."""
    arrays = _read_arrays(
        path, ("intensities", "positions", "probe", "periodic", "centered", "mask", "period", "truth")
    )
    for key in ("intensities", "positions"):
        if key not in arrays:
            raise InputError(f"the key '{key}' is missing")
    intensities, probe = arrays["intensities"], arrays.get("probe")

    def scan(centered: bool) -> Scan:
        return Scan(
            arrays["positions"],
            periodic=bool(_switch(arrays, "periodic")),
            centered=centered,
            mask=arrays.get("mask"),
            period=arrays["period"].tolist() if "period" in arrays else None,
        )

    centered, notes = _switch(arrays, "centered"), []
    if centered is None:
        centered, note = find_centring(intensities, probe, scan)
        notes.append(note)
    return Dataset(intensities, probe, scan(centered), arrays.get("truth"), tuple(notes))


def write_scan(path: Path, data: Dataset) -> None:
    """Write a scan that `read_scan` reads back."""
    scan = data.scan
    arrays = {
        "intensities": data.intensities,
        "positions": scan.positions + scan.origin,
        "probe": data.probe,
        "periodic": scan.periodic,
        "centered": scan.centered,
        "mask": scan.mask,
        "period": scan.object_shape(()) if scan.periodic else None,
        "truth": data.truth,
    }
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, allow_pickle=False, **{key: value for key, value in arrays.items() if value is not None})


def read_array(path: Path) -> np.ndarray:
    """Read an `.npy` file."""
    try:
        with path.open("rb") as file:
            return np.lib.format.read_array(file, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot be read as an .npy array ({error})") from None


def _read_arrays(path: Path, keys: tuple[str, ...]) -> dict[str, np.ndarray]:
    key = None
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {}
            for key in (key for key in keys if f"{key}.npy" in archive.namelist()):
                with archive.open(f"{key}.npy") as member:
                    arrays[key] = np.lib.format.read_array(member, allow_pickle=False)
            return arrays
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError) as error:
        what = f"'{key}' cannot be read" if key else "is cut short, or is not an .npz file"
        raise InputError(f"{what} ({error})") from None


def _switch(arrays: dict[str, np.ndarray], key: str) -> bool | None:
    if key not in arrays:
        return None
    if arrays[key].size != 1 or arrays[key].item() not in (0, 1):
        raise InputError(f"'{key}' must be true or false")
    return bool(arrays[key].item())
