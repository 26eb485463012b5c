"""`ptyjax show`: the summary, the picture and the exports of stored results, with no new fit."""

import json
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..errors import InputError, naming
from ..io.containers.sources import are_unchanged
from ..io.containers.store import reading
from ..io.dataset import Dataset
from ..io.writing.export import export, export_kind, require_exportable, require_stack_name
from ..io.writing.marks import Kind, Mark, mark_of
from ..io.writing.names import require_replaceable
from ..io.writing.results import (
    files_behind,
    read_entries,
    require_result_name,
    resolution_from,
    result_from,
    write_result,
)
from ..io.writing.volumes import load_volume
from ..plots.panels import Look, checked_look
from ..plots.result import plot, plot_sheet, save_picture
from ..result.reference import referenced
from ..result.result import Result, origin_of, with_origin
from ..status import Status
from ..units import format_length
from .arguments import build_parser, refuse_flags
from .empty import as_recorded, empty_from
from .outputs import write_exports
from .reading import read
from .report import dimensions, print_json, print_lines, print_volume, summary, table
from .settings import with_settings

_PICTURES = (".png", ".pdf", ".svg")
# Such a picture belongs to no scan and to no result's name, so a later fit leaves it alone.
_SHOWN = Mark(Kind.PICTURE, "shown")


def run(arguments: Namespace) -> None:
    """One result in full, or several in a table and on one sheet."""
    if arguments.output is None:
        refuse_flags(arguments, ["cmap", "limits", "region"], "is for the picture: give -o PICTURE")
    elif arguments.output.suffix.lower() not in _PICTURES:
        raise InputError(f"{arguments.output}: a picture's name must end in {', '.join(_PICTURES)}")
    look = checked_look(arguments.cmap, arguments.limits, arguments.region)
    if len(arguments.results) == 1 and mark_of(arguments.results[0]).kind is Kind.VOLUME:
        refuse_flags(arguments, ["region", "empty", "save"], "is not for a volume")
        _show_volume(arguments, arguments.results[0], look)
    elif len(arguments.results) == 1:
        _show_one(arguments, arguments.results[0], look)
    else:
        refuse_flags(arguments, ["export", "save"], "is for one result")
        _show_several(arguments, look)


def _opened(path: Path, arguments: Namespace) -> tuple[Result, dict]:
    empty = empty_from(arguments)
    with naming(path), reading():
        entries = read_entries(path)
        result = result_from(entries)
        return result if empty is None else referenced(result, empty), entries


def _show_one(arguments: Namespace, path: Path, look: Look) -> None:
    result, entries = _opened(path, arguments)
    rings = resolution_from(entries)
    inputs: list[Path | str] = [path, *files_behind(result)]
    data = _scan_of(path, result) if Kind.CXI in map(export_kind, arguments.export) else None
    for name in arguments.export:
        require_exportable(name, result.object.ndim, data)
        require_replaceable(name, export_kind(name), inputs)
    if arguments.output:
        require_replaceable(arguments.output, Kind.PICTURE, inputs)
    if arguments.save:
        require_result_name(arguments.save)
        require_replaceable(arguments.save, Kind.RESULT, files_behind(result))

    if arguments.output:
        save_picture(plot(result, rings, **look._asdict()), arguments.output, _SHOWN)
    write_exports(result, arguments.export, data)
    if arguments.save:
        if arguments.empty:
            result = with_origin(result, later_flags={"empty": as_recorded(arguments.empty)})
        write_result(result, arguments.save, json.loads(entries["settings"]), rings)
    lines = summary(result, rings)
    lines += [("command", command)] if (command := origin_of(result).get("command")) else []
    if written := [str(name) for name in (arguments.output, *arguments.export, arguments.save) if name]:
        lines.append(("wrote", ", ".join(written)))
    if arguments.json:
        print_json(lines, result, rings, {"result": str(path)})
    else:
        print_lines(lines)


def _show_volume(arguments: Namespace, path: Path, look: Look) -> None:
    volume = load_volume(path)
    for name in arguments.export:
        require_stack_name(name, [path])
    if arguments.output:
        require_replaceable(arguments.output, Kind.PICTURE, [path])
        save_picture(plot(volume, **look._asdict()), arguments.output, _SHOWN)
    for name in arguments.export:
        export(volume, name)
    written = ", ".join(str(name) for name in (arguments.output, *arguments.export) if name)
    print_volume(volume, path, [("wrote", written)] if written else [], arguments.json)


def _scan_of(path: Path, result: Result) -> Dataset:
    """Read again, as it was for the fit."""
    sources = origin_of(result).get("sources")
    if not sources or not are_unchanged(sources):
        raise InputError(f"{path}: a CXI export holds the frames too, and the scan has been moved or changed since")
    return read(with_settings(build_parser().parse_args(["reconstruct", "-o", "unused"]), path))


def _show_several(arguments: Namespace, look: Look) -> None:
    opened = {str(path): _opened(path, arguments) for path in arguments.results}
    results = {name: result for name, (result, _) in opened.items()}
    if arguments.output:
        behind = [name for result in results.values() for name in files_behind(result)]
        require_replaceable(arguments.output, Kind.PICTURE, [*results, *behind])
        save_picture(plot_sheet(results, look), arguments.output, _SHOWN)
    if arguments.json:
        for name, (result, entries) in opened.items():
            rings = resolution_from(entries)
            print_json(summary(result, rings), result, rings, {"result": name})
        return
    titles = ("result", "frames", "object", "pixel", "residual", "over noise", "status")
    print(table([titles, *(_row(name, result) for name, result in results.items())]))
    if arguments.output:
        print_lines([("wrote", str(arguments.output))])


def _row(name: str, result: Result) -> tuple[str, ...]:
    pixel = "" if result.pixel_size is None else format_length(float(np.max(np.asarray(result.pixel_size))))
    residual = result.misfit if result.residual is None else result.residual
    figures = f"{float(residual):.4f}", f"{float(result.noise_ratio):.2f}"
    status = Status(int(result.status)).name or "OK"
    return name, str(len(result.positions)), dimensions(result.object.shape), pixel, *figures, status
