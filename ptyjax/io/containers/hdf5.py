"""HDF5, with its links, virtual datasets, filters and locks."""

import contextlib
import functools
import os
from pathlib import Path
from typing import IO, Any

import numpy as np

from ...errors import InputError
from .sources import note_source
from .store import Store, Stored, optional_module

_MOST_ENTRIES = 20_000
_MOST_LINKS = 16


class _Transposed:
    """MATLAB 7.3 stores its arrays with the axes reversed."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __getitem__(self, index: Any) -> np.ndarray:
        if isinstance(index, tuple):
            index = (*index, *[slice(None)] * (self.dataset.ndim - len(index)))[::-1]
        return np.asarray(self.dataset[index]).T


def open_hdf5(file: Path | IO[bytes], matlab: bool, stack: contextlib.ExitStack) -> Store:
    """Links are followed, since CXI and NeXus files are made of them, but never back into a group's own ancestors."""
    import h5py

    arrays = {}
    groups = {}
    broken = {}
    waiting: list[tuple[str, Any, tuple]] = [("", stack.enter_context(_opened(file)), ())]
    for _ in range(_MOST_ENTRIES):
        if not waiting:
            break
        path, node, ancestors = waiting.pop(0)
        if isinstance(file, Path):  # A link may have led into another file.
            note_source(Path(os.fsdecode(h5py.h5f.get_name(node.id))))
        attributes: functools.partial[dict] = functools.partial(dict, node.attrs)
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            source = functools.cache(functools.partial(_readable, path, node, matlab))
            arrays[path] = Stored(node.shape[:: -1 if matlab else 1], node.dtype, source, attributes)
        elif isinstance(node, h5py.Group) and node.id not in ancestors and not path.startswith("#"):
            groups[path] = attributes
            for name in node:
                key = f"{path}/{name}".lstrip("/")
                if (child := node.get(name)) is not None:
                    waiting.append((key, child, (*ancestors, node.id)))
                elif target := _lost_target(node, name):
                    broken[key] = target
    return Store("matlab" if matlab else "hdf5", arrays, groups, broken)


def _opened(file: Path | IO[bytes]) -> Any:
    import h5py

    try:
        return h5py.File(file, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError):
            raise InputError("is locked: another program has it open, and may still be writing it") from None
        if "locking disabled" in str(error) or "unable to lock" in str(error).lower():  # As on some network disks.
            return h5py.File(file, "r", locking=False)
        if "already open" not in str(error):
            raise
    try:
        return h5py.File(file, "r", swmr=True)
    except OSError:
        raise InputError(
            "is marked as open for writing: it is still being written, or its writer stopped before closing it. In "
            "that case `h5clear -s` removes the mark"
        ) from None


def _lost_target(group: Any, name: str) -> str | None:
    """The other file's part that a link ends in. A link that dangles within the file has lost nothing."""
    import h5py

    for _ in range(_MOST_LINKS):
        with contextlib.suppress(KeyError, RuntimeError):
            link = group.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                _require_unlocked(_located(link.filename, group))
                return f"'{link.path}' in {link.filename}"
            if isinstance(link, h5py.SoftLink):
                name = link.path
                continue
        break
    return None


def _located(name: str, node: Any) -> Path | None:
    """Where HDF5 looks for another file of the same set."""
    home = Path(node.file.filename).parent
    prefixes = [Path(p.replace("${ORIGIN}", str(home))) for p in os.environ.get("HDF5_VDS_PREFIX", "").split(":") if p]
    locations = [home / name, Path(name), *(folder / Path(name).name for folder in (home, *prefixes))]
    return next(
        (location for location in [*locations, *(folder / name for folder in prefixes)] if location.is_file()), None
    )


def _require_unlocked(path: Path | None) -> None:
    if path is not None:
        try:
            _opened(path).close()
        except (InputError, OSError) as error:
            cause = error if isinstance(error, InputError) else "is cut short or damaged"
            raise InputError(f"its part {path.name} {cause}") from None


def _readable(key: str, dataset: Any, matlab: bool, depth: int = 0) -> Any:
    """HDF5 reads a virtual dataset's missing part as zeros, and calls a missing filter a failure to read."""
    import h5py

    settings = dataset.id.get_create_plist()
    for code in (settings.get_filter(n)[0] for n in range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            optional_module("hdf5plugin", f"'{key}' is compressed with HDF5's filter {code}, which")
        if not h5py.h5z.filter_avail(code):
            raise InputError(f"'{key}' is compressed with HDF5's filter {code}, for which there is no plugin here")
    for name, *_ in dataset.external or ():
        note_source(_located(name, dataset) or Path(name))
    parts = dataset.virtual_sources() if dataset.is_virtual and depth < _MOST_LINKS else ()
    for name, inner in dict.fromkeys((part.file_name, part.dset_name) for part in parts):
        if "%b" in name + inner:  # A pattern stands for as many parts as there are.
            continue
        location = None if name == "." else _located(name, dataset)
        _require_unlocked(location and note_source(location))
        with contextlib.nullcontext(dataset.file) if location is None else _opened(location) as file:
            if (location is None and name != ".") or file.get(inner) is None:
                raise InputError(f"a part of '{key}' is in '{inner}' of {name}, which is missing")
            _readable(key, file[inner], False, depth + 1)
    return _Transposed(dataset) if matlab else dataset
