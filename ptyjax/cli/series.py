"""Several scans into one folder."""

import contextlib
import json
import os
import sys
import time
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import jax

from ..errors import InputError, SeriesError, printable
from ..io.containers.sources import are_unchanged
from ..io.dataset import Dataset
from ..io.writing.export import EXPORTS, export_kind
from ..io.writing.marks import Kind, Mark
from ..io.writing.names import made_up_name
from ..io.writing.results import SUFFIXES, read_entries, resolution_from, result_from
from ..result.result import Result
from ..status import Status
from . import painter
from .carrying import Carried
from .failure import explain
from .outputs import Outputs, outputs_beside, shows, write_exports, write_picture
from .reading import input_files
from .report import print_json, table
from .solving import auto_from, choose_solver, decisive_flags, solve_and_write


def reconstruct_series(arguments: Namespace) -> None:
    """Go on past a scan that fails, skip those that are finished, and end with a table."""
    scans = [arguments.scan, *arguments.more]
    _prepare(arguments)
    carried = Carried()
    rows = [("scan", "outcome", "residual", "over noise", "seconds", "status")]
    for scan, name in zip(scans, result_names(scans), strict=True):
        began = time.perf_counter()
        own = Namespace(**vars(arguments) | {"scan": scan, "more": []})
        try:
            result = _finished(own, name, carried)
            outcome = "done" if result is None else "skipped"
            if result is None:
                print(f"\n{printable(str(scan))}", file=_table_stream(arguments), flush=True)
                result = _fitted(own, name, carried)
        except Exception as error:  # Whatever one scan does, the rest of the shift's work must not be lost.
            rows.append((str(scan), "failed", "", "", "", _report_failure(own, error)))
            continue
        carried.learn(result)
        residual = result.misfit if result.residual is None else result.residual
        figures = f"{float(residual):.4f}", f"{float(result.noise_ratio):.2f}", f"{time.perf_counter() - began:.1f}"
        rows.append((str(scan), outcome, *figures, Status(int(result.status)).name or "OK"))
    painter.wait()
    print(f"\n{table(rows)}", file=_table_stream(arguments), flush=True)
    if failures := sum(row[1] == "failed" for row in rows):
        raise SeriesError(f"{failures} of {len(scans)} scans failed")


def _finished(arguments: Namespace, name: str, carried: Carried) -> Result | None:
    """The scan's stored result if it is current, once its picture and its exports are so too."""
    outputs = _outputs(arguments, name, None)
    entries = _current_entries(outputs.result, arguments)
    if entries is None or (arguments.resolution and resolution_from(entries) is None):
        return None
    if arguments.uncertainty and "uncertainty" not in entries:
        return None
    result = result_from(entries)
    rings = resolution_from(entries)
    if not shows(outputs.picture, result):
        write_picture(result, rings, outputs)
    outdated = [path for path in outputs.exports if not shows(path, result)]
    needs_frames = any(export_kind(path) is Kind.CXI for path in outdated)
    write_exports(result, outdated, carried.read(arguments) if needs_frames else None)
    if arguments.json:
        files = {"scan": str(arguments.scan), "result": str(outputs.result), "outcome": "skipped"}
        print_json([("skipped", f"{outputs} are current")], result, rings, files, estimated_error=None, seconds=0)
    return result


def _fitted(arguments: Namespace, name: str, carried: Carried) -> Result:
    """Fit a scan, from its checkpoint if that is of these very frames and flags."""
    began = time.perf_counter()
    data = carried.read(arguments)
    checkpoint = _current_entries(_outputs(arguments, name, data).checkpoint, arguments)
    arguments.resume = checkpoint is not None and _is_of(checkpoint, data)
    return solve_and_write(
        arguments, data, lambda: _outputs(arguments, name, data), began, carried.solve, in_series=True
    )


def _outputs(arguments: Namespace, name: str, data: Dataset | None) -> Outputs:
    """The names for a scan's files. Its frames, once they are read, show which results of unknown source are its."""
    source = os.path.realpath(arguments.scan)
    inputs = [*input_files(arguments), *(data._sources if data else ())]

    def is_own_result(path: Path, mark: Mark) -> bool:
        if mark.kind is not Kind.RESULT:
            return False
        has_lost_its_scan = not os.path.exists(mark.scan)
        return mark.scan == source or (has_lost_its_scan and data is not None and _is_of(read_entries(path), data))

    result = made_up_name(arguments.output / f"{name}.h5", is_own_result, inputs)
    earlier_source = json.loads(read_entries(result).get("origin", "{}")).get("path", "") if result.exists() else source

    def export_beside(suffix: str) -> Path:
        own = (EXPORTS[suffix.lower()], source), (EXPORTS[suffix.lower()], earlier_source)
        return made_up_name(result.with_suffix(suffix), lambda _, mark: mark[:2] in own, inputs)

    # An export that an earlier run asked for would otherwise stay behind its result.
    asked = [export_beside(_suffix(path)) for path in arguments.export]
    earlier = [path for path in map(export_beside, EXPORTS) if path.exists()]
    return outputs_beside(result, list(dict.fromkeys(asked + earlier)), arguments.scan, inputs, in_series=True)


def _current_entries(path: Path, arguments: Namespace) -> dict[str, Any] | None:
    """What a result or a checkpoint holds, if it was made with these flags, from files that have not changed since."""
    with contextlib.suppress(InputError):
        entries = read_entries(path)
        origin = json.loads(entries.get("origin", "{}"))
        if origin.get("flags") == decisive_flags(arguments) and are_unchanged(origin["sources"]):
            return entries
    return None


def _is_of(entries: dict[str, Any], data: Dataset) -> bool:
    return json.loads(entries["settings"]).get("fingerprint") == data._fingerprint()


def _report_failure(arguments: Namespace, error: Exception) -> str:
    """Print why a scan failed, and return that for the table."""
    explained = explain(error)
    reason = explained[0] if explained else f"{type(error).__name__}: {printable(str(error))}"
    print(f"ptyjax: {reason}", file=sys.stderr, flush=True)
    if arguments.json:
        line = {"scan": str(arguments.scan), "outcome": "failed", "status": "FAILED", "message": reason}
        print(json.dumps(line), flush=True)
    return reason.removeprefix(f"{arguments.scan}: ")


def _table_stream(arguments: Namespace) -> Any:
    return sys.stderr if arguments.json else sys.stdout


def _prepare(arguments: Namespace) -> None:
    """Refuse what would make every scan fail, and make the folder."""
    folder = arguments.output
    if folder.suffix.lower() in SUFFIXES and not (arguments.to_folder or folder.is_dir()):
        raise InputError(f"{folder}: several scans need a folder for their results, such as -o results/")
    if arguments.start is not None:
        raise InputError("--start is for one scan. To begin a series with an earlier probe, give --probe")
    if jax.process_count() > 1:
        raise InputError("a series runs in one process: give each machine its own share of the scans")
    if folder.resolve() in {path.resolve() for path in input_files(arguments)}:
        raise InputError(f"{folder}: is an input; choose another folder for the results")
    choose_solver(arguments.solver, arguments.epsilon, auto_from(arguments))
    for path in arguments.export:
        export_kind(Path(f"NAME{_suffix(path)}"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None


def result_names(scans: list[Path]) -> list[str]:
    """Each scan's stem. Those that share one get their folders' names, or their suffixes, as well."""
    paths = [Path(os.path.abspath(scan)) for scan in scans]
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise InputError(f"{twice[0]}: is in the series twice")
    names = []
    for path in paths:
        alike = [other for other in paths if other.stem.lower() == path.stem.lower()]
        below = path.parent.relative_to(os.path.commonpath([other.parent for other in alike]))
        has_twin = sum(other.parent == path.parent for other in alike) > 1
        names.append("-".join([*below.parts, path.stem, *[path.suffix[1:]] * has_twin]))
    if same := [name for name, count in Counter(name.lower() for name in names).items() if count > 1]:
        raise InputError(f"two scans would both give the result '{same[0]}': rename one")
    return names


def _suffix(export: Path) -> str:
    """Of `x.tif`, `.tif` or `tif`."""
    return "." + export.name.rpartition(".")[2]
