"""Detectors' files that are a fixed header and then frames of one size: EMPAD, Merlin, MRC and blockfile.

They are mapped, so they stream. What a header says is put into the group "" in SI units, under the names of
`Description`.
"""

import contextlib
import dataclasses
import math
import re
import struct
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from ...errors import InputError
from .folder import Parts
from .sources import note_source
from .store import Kind, Store, Stored, constant, in_memory, mapped

_MOST_HEADER = 2**22
# An EMPAD's frame has two more rows, of notes.
_EMPAD_SIDE = 128
_EMPAD_ROWS = 130
_MRC_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2"}
_IMOD = 1146047817
_MERLIN_TYPES = {"U01": ">u1", "U08": ">u1", "U16": ">u2", "U32": ">u4", "U64": ">u8"}


def recognise(path: Path, file: IO[bytes], head: bytes, stack: contextlib.ExitStack) -> Store | None:
    """The store, if the file is one of these, or the header that lies beside one."""
    if head.startswith(b"HDR,"):
        return _merlin_parts(path, path.with_suffix(".mib"), stack)
    if head.startswith(b"MQ1,"):
        header = path.with_suffix(".hdr")
        shared = path.with_name(re.sub(r"\d+$", "", path.stem) + ".hdr")
        if (
            path.suffix == ".mib"
            and not header.is_file()
            and shared.is_file()
            and not shared.with_suffix(".mib").exists()
        ):
            return _merlin_parts(shared, shared.with_suffix(".mib"), stack)
        return _merlin(header, [file])
    if head.startswith(b"IMGBLO"):
        return _blockfile(file, head)
    if head[208:211] == b"MAP" or path.suffix.lower() in (".mrc", ".mrcs"):
        return _mrc(path, file, head)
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
    if not note_source(path).is_file():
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
                note_source(path)
                return root
    return None


def _empad(file: IO[bytes], name: str, root: ElementTree.Element | None) -> Store:
    def number(*paths: str) -> float:
        texts = (None if root is None else root.findtext(path) for path in paths)
        return next((float(found[0]) for text in texts if (found := re.search(r"\d[\d.eE+-]*", text or ""))), 0.0)

    named = re.search(r"_x(\d+)_y(\d+)", name) or "000"
    count = _whole_frames(file, 4 * _EMPAD_ROWS * _EMPAD_SIDE)
    sources = [f"scan_parameters[@mode='{mode}']/scan_resolution_" for mode in ("acquire", "search")]
    rasters = [(int(number(f"{at}x")), int(number(f"{at}y"))) for at in (sources[0], "pix_", sources[1])]
    rasters = [raster for raster in (*rasters[:2], (int(named[1]), int(named[2])), rasters[2]) if all(raster)] or [
        (0, 0)
    ]
    columns, rows = next((raster for raster in rasters if math.prod(raster) == count), rasters[0])
    voltage = number(*(f"iom_measurements/{key}" for key in ("high_voltage", "source.get_voltage")))
    told = {"voltage": voltage, "rows": rows, "columns": columns}
    view = number(
        *(f"iom_measurements/{key}" for key in ("full_scan_field_of_view/x", "optics.get_full_scan_field_of_view"))
    )
    if rows and columns:
        told["step"] = (
            view / (number("iom_measurements/full_scan_field_of_view/scale_factor") or 1) / max(rows, columns)
        )
    return _records("EMPAD", file, 0, 0, "<f4", (count, _EMPAD_ROWS, _EMPAD_SIDE), told, np.s_[:, :_EMPAD_SIDE])


def _merlin_parts(header: Path, whole: Path, stack: contextlib.ExitStack) -> Store:
    """The frames may go on in a new numbered file every so often."""
    found = (re.fullmatch(re.escape(whole.stem) + r"(\d+)\.mib", path.name) for path in whole.parent.iterdir())
    parts = {int(match[1]): whole.with_name(match[0]) for match in found if match and not whole.exists()}
    if lost := set(range(1, max(parts, default=0))) - set(parts):
        raise InputError(f"its part {whole.stem}{min(lost)}.mib is missing")
    note_source(whole.with_name(f"{whole.stem}{len(parts) + 1}.mib"))  # The next part may yet come.
    return _merlin(header, [_beside(path, stack) for path in [parts[n] for n in sorted(parts)] or [whole]])


def _merlin(header: Path, files: list[IO[bytes]]) -> Store:
    """Rows are stored bottom up. A line's last frame is flyback if it took much longer than the others."""
    fields = files[0].read(256).decode("latin-1").split(",")
    gap = int(fields[2])
    columns = int(fields[4])
    rows = int(fields[5])
    kind = fields[6]
    if kind not in _MERLIN_TYPES:
        raise InputError(f"holds Merlin's packed raw frames ({kind}), which ptyjax cannot read: save them unpacked")
    size = gap + rows * columns * np.dtype(_MERLIN_TYPES[kind]).itemsize
    counts = [_whole_frames(file, size) for file in files]
    count = sum(counts)
    has_header = note_source(header).is_file() and header.stat().st_size < _MOST_HEADER
    text = header.read_text("latin-1") if has_header else ""

    def listed(*names: str) -> int:
        return next((int(m[1]) for name in names if (m := re.search(rf"^{name}[^:\n]*:\s*(\d+)", text, re.M))), 0)

    def exposure(frame: int) -> float:
        part = int(np.searchsorted(np.cumsum(counts), frame, "right"))
        files[part].seek((frame - sum(counts[:part])) * size)
        return float(files[part].read(256).decode("latin-1").split(",")[10])

    line = max(listed("Frames per Trigger"), 1)
    line = line if line > 1 else listed("ScanX")
    told = {"may_fly_back": True}
    if 2 < line < count:
        lines = math.ceil(max(listed("Frames in Acquisition"), count) / line)
        told |= {"rows": lines, "columns": line, "flyback": exposure(line - 1) > 1.5 * exposure(line - 2)}  # type: ignore[dict-item]
    stores = [
        _records("Merlin", file, 0, gap, _MERLIN_TYPES[kind], (n, rows, columns), told, np.s_[:, ::-1])
        for file, n in zip(files, counts, strict=True)
    ]
    whole = in_memory(Parts({f"part {n}": store.arrays["data"] for n, store in enumerate(stores, 1)}))
    return stores[0] if len(stores) == 1 else dataclasses.replace(stores[0], arrays={"data": whole})


def _blockfile(file: IO[bytes], head: bytes) -> Store:
    """NanoMegas's. Its detector scale is left alone, since it needs a camera length that is seldom right."""
    start, side, columns, rows, across, down, volts = struct.unpack_from("<12xI4xH2xHH2xddI", head)
    told = {"voltage": volts, "step": 1e-9 * abs(down), "other_step": 1e-9 * abs(across)}
    file.seek(240)
    bits = re.search(rb"Blo Bit Depth:\s*(\d+)", file.read(min(max(start - 240, 0), 2**16)).split(b"\0")[0])
    if bits and int(bits[1]) not in (8, 16):
        raise InputError(f"has {int(bits[1])} bits a pixel, and blockfiles have 8 or 16")
    return _records(
        "blockfile", file, start, 6, "<u2" if bits and int(bits[1]) == 16 else "u1", (rows, columns, side, side), told
    )


def _mrc(path: Path, file: IO[bytes], head: bytes) -> Store:
    """MRC2014. A stack of volumes is a raster."""
    order = ">" if head[212:213] == b"\x11" else "<"
    columns, rows, count, mode, line, group, extra = struct.unpack_from(f"{order}4i20xi48x2i", head)
    if mode not in _MRC_TYPES:
        raise InputError(f"is damaged, or its MRC mode {mode} is not one of real numbers")
    lines = (count // line, line) if group > 400 and line > 1 and count % line == 0 else (count,)
    # Bytes are signed by the standard, but not by IMOD's older rule, or where the header's own range says otherwise.
    (least, most) = struct.unpack_from(f"{order}2f", head, 76)
    (stamp, flags) = struct.unpack_from(f"{order}2i", head, 152)
    is_unsigned = not flags & 1 if stamp == _IMOD else least >= 0 and most > 127
    dtype = "u1" if mode == 0 and is_unsigned else order + _MRC_TYPES[mode]
    return _records("MRC", file, 1024 + max(extra, 0), 0, dtype, (*lines, rows, columns), _direct_electron(path))


def _direct_electron(movie: Path) -> dict[str, float]:
    """What the `info.txt` beside a movie says. A scan of a region, or of other points, is no such raster."""
    path = movie.with_name(re.sub(r"movie\.\w+$", "info.txt", movie.name))
    if path == movie or not note_source(path).is_file() or path.stat().st_size > _MOST_HEADER:
        return {}
    said = dict(re.findall(r"^(.*?)\s*=\s*(.*?)\s*$", path.read_text("latin-1"), re.M))

    def number(key: str) -> float:
        return float(said[key]) if re.fullmatch(r"\d[\d.eE+-]*", said.get(key, "")) else 0.0

    told = {"voltage": number("Instrument Accelerating Voltage (V)")}
    if (
        said.get("Scan - Type") != "Raster"
        or said.get("Scan - Enable") == "Disable"
        or said.get("Scan - ROI Enable") == "Enable"
    ):
        return told
    steps = (1e-9 * number(f"Specimen Pixel Size {axis} (nanometers)") for axis in "YX")
    return (
        told
        | {"rows": number("Scan - Size Y"), "columns": number("Scan - Size X")}
        | dict(zip(("step", "other_step"), steps, strict=True))
    )
