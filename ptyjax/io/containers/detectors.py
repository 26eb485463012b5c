"""Detectors' files that are a fixed header and then frames of one size: EMPAD, Merlin, MRC and blockfile.

They are mapped, so they stream. What a header says is put into the group "" in SI units, under the names of
`Description`.
"""

import contextlib
import math
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from .store import Kind, Store, Stored, constant, mapped

_MOST_HEADER = 2**22
# An EMPAD's frame has two more rows, of notes.
_EMPAD_SIDE, _EMPAD_ROWS = 128, 130
_MRC_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_MERLIN_TYPES = {"U01": ">u1", "U08": ">u1", "U16": ">u2", "U32": ">u4", "U64": ">u8"}


def recognise(path: Path, file: IO[bytes], head: bytes, stack: contextlib.ExitStack) -> Store | None:
    """The store, if the file is one of these, or the header that lies beside one."""
    if head.startswith(b"HDR,"):
        path = path.with_suffix(".mib")
        return _merlin(path, _beside(path, stack))
    if head.startswith(b"MQ1,"):
        return _merlin(path, file)
    if head.startswith(b"IMGBLO"):
        return _blockfile(file, head)
    if head[208:211] == b"MAP" or path.suffix.lower() in (".mrc", ".mrcs"):
        return _mrc(file, head)
    if path.suffix.lower() == ".raw":
        return _empad(file, path.name, _description_of(path))
    if head.lstrip(b"\xef\xbb\xbf \r\n\t").startswith((b"<?xml", b"<root", b"<!DOCTYPE")):
        root = _xml(path)
        name = _raw_name(root)
        if not name:
            raise InputError("is XML, but not an EMPAD's: it names no 'raw_file'")
        return _empad(_beside(path.with_name(name), stack), name, root)
    return None


def _beside(path: Path, stack: contextlib.ExitStack) -> IO[bytes]:
    if not path.is_file():
        raise InputError(f"its frames are in {path.name}, which is missing")
    return stack.enter_context(path.open("rb"))


def _records(
    kind: Kind, file: IO[bytes], start: int, gap: int, dtype: Any, shape: tuple[int, ...], told: dict, view: Any = ...
) -> Store:
    """Frames from byte `start` on, each after a gap, of which `view` picks the counts."""
    size = gap + math.prod(shape[-2:]) * np.dtype(dtype).itemsize
    if min(shape) < 1 or size * math.prod(shape[:-2]) > file.seek(0, 2) - start:
        raise InputError(f"is cut short, or its header is wrong: {file.tell():,} bytes cannot hold frames of {shape}")
    record = np.dtype([("gap", "u1", gap), ("frame", dtype, shape[-2:])])
    source: Callable[[], np.ndarray] = lambda: mapped(file, record, start, shape[:-2])["frame"][view]  # noqa: E731
    return Store(kind, {"data": Stored(source().shape, np.dtype(dtype), source)}, {"": constant(told)})


def _whole_frames(file: IO[bytes], size: int) -> int:
    count, rest = divmod(file.seek(0, 2), max(size, 1))
    if rest or not count:
        raise InputError(
            f"is cut short, still being written, or has a wrong header: {file.tell():,} bytes are no whole number of "
            f"frames of {size:,} bytes"
        )
    return count


def _xml(path: Path) -> ElementTree.Element:
    if path.stat().st_size > _MOST_HEADER:
        raise InputError(f"{path.name} is too large for a detector's description")
    content = path.read_bytes()
    if re.search(rb"<!(DOCTYPE|ENTITY)", content.replace(b"\0", b"")):
        raise InputError(f"{path.name} declares XML entities, which are never expanded")
    return ElementTree.fromstring(content)


def _raw_name(root: ElementTree.Element) -> str:
    """Without any folder, so that a description cannot point elsewhere."""
    node = root.find("raw_file")
    return "" if node is None else re.split(r"[/\\]", node.get("filename", ""))[-1]


def _description_of(raw: Path) -> ElementTree.Element | None:
    for path in sorted(raw.parent.glob("*.xml")):
        with contextlib.suppress(InputError, ElementTree.ParseError):
            if _raw_name(root := _xml(path)) == raw.name:
                return root
    return None


def _empad(file: IO[bytes], name: str, root: ElementTree.Element | None) -> Store:
    def number(*paths: str) -> float:
        texts = (None if root is None else root.findtext(path) for path in paths)
        return next((float(found[0]) for text in texts if (found := re.search(r"\d[\d.eE+-]*", text or ""))), 0.0)

    named = re.search(r"_x(\d+)_y(\d+)", name) or "000"
    columns, rows = (
        int(number(f"scan_parameters[@mode='acquire']/scan_resolution_{axis}", f"pix_{axis}") or named[n])
        for n, axis in enumerate("xy", 1)
    )
    count = _whole_frames(file, 4 * _EMPAD_ROWS * _EMPAD_SIDE)
    told = {"voltage": number("iom_measurements/high_voltage"), "rows": rows, "columns": columns}
    view = number(
        *(f"iom_measurements/{key}" for key in ("full_scan_field_of_view/x", "optics.get_full_scan_field_of_view"))
    )
    if rows and columns:
        told["step"] = (
            view / (number("iom_measurements/full_scan_field_of_view/scale_factor") or 1) / max(rows, columns)
        )
    return _records("EMPAD", file, 0, 0, "<f4", (count, _EMPAD_ROWS, _EMPAD_SIDE), told, np.s_[:, :_EMPAD_SIDE])


def _merlin(path: Path, file: IO[bytes]) -> Store:
    """Rows are stored bottom up. A line's last frame is flyback if it took much longer than the others."""
    fields = file.read(256).decode("latin-1").split(",")
    gap, columns, rows, kind = int(fields[2]), int(fields[4]), int(fields[5]), fields[6]
    if kind not in _MERLIN_TYPES:
        raise InputError(f"holds Merlin's packed raw frames ({kind}), which ptyjax cannot read: save them unpacked")
    size = gap + rows * columns * np.dtype(_MERLIN_TYPES[kind]).itemsize
    count, header = _whole_frames(file, size), path.with_suffix(".hdr")
    text = header.read_text("latin-1") if header.is_file() and header.stat().st_size < _MOST_HEADER else ""

    def listed(*names: str) -> int:
        return next((int(m[1]) for name in names if (m := re.search(rf"^{name}[^:\n]*:\s*(\d+)", text, re.M))), 0)

    def exposure(frame: int) -> float:
        file.seek(frame * size)
        return float(file.read(256).decode("latin-1").split(",")[10])

    line = max(listed("Frames per Trigger"), 1)
    line = line if line > 1 else listed("ScanX")
    told = {"may_fly_back": True}
    if 2 < line < count:
        lines = math.ceil(max(listed("Frames in Acquisition"), count) / line)
        told |= {"rows": lines, "columns": line, "flyback": exposure(line - 1) > 1.5 * exposure(line - 2)}  # type: ignore[dict-item]
    return _records("Merlin", file, 0, gap, _MERLIN_TYPES[kind], (count, rows, columns), told, np.s_[:, ::-1])


def _blockfile(file: IO[bytes], head: bytes) -> Store:
    """NanoMegas's. Its detector scale is left alone, since it needs a camera length that is seldom right."""
    start, side, columns, rows, across, down, volts = struct.unpack_from("<12xI4xH2xHH2xddI", head)
    told = {"voltage": volts, "step": 1e-9 * abs(across), "other_step": 1e-9 * abs(down)}
    return _records("blockfile", file, start, 6, "u1", (rows, columns, side, side), told)


def _mrc(file: IO[bytes], head: bytes) -> Store:
    """MRC2014. A stack of volumes is a raster."""
    order = ">" if head[212:213] == b"\x11" else "<"
    columns, rows, count, mode, line, group, extra = struct.unpack_from(f"{order}4i20xi48x2i", head)
    if mode not in _MRC_TYPES:
        raise InputError(f"is damaged, or its MRC mode {mode} is not one of real numbers")
    lines = (count // line, line) if group > 400 and line > 1 and count % line == 0 else (count,)
    return _records("MRC", file, 1024 + max(extra, 0), 0, order + _MRC_TYPES[mode], (*lines, rows, columns), {})
