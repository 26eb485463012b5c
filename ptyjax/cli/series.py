"""Several scans into one folder."""

import contextlib
import json
import os
import sys
import time
from argparse import Namespace
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..diagnostics.status import Status
from ..errors import InputError, SeriesError, printable
from ..io.writing.results import SUFFIXES, read_entries, result_from
from ..solvers.result import Result
from .carrying import Carried
from .checkpoint import checkpoint_path
from .failure import explain
from .reading import input_files
from .solving import auto_from, choose_solver, reconstruct_one, settings_of

# These flags do not change a result.
_INCIDENTAL = ("scan", "output", "export", "quiet", "resume", "checkpoint_every")


def reconstruct_series(arguments: Namespace) -> None:
    """Go on past a scan that fails, skip those that are finished, and end with a table."""
    scans, folder = [arguments.scan, *arguments.more], arguments.output
    words = sys.stderr if arguments.json else sys.stdout
    _prepare(arguments)
    carried, rows, failures = Carried(), [("scan", "outcome", "residual", "over noise", "seconds", "status")], 0
    for scan, name in zip(scans, result_names(scans), strict=True):
        output, began = folder / f"{name}.h5", time.perf_counter()
        exports = [folder / f"{name}{_suffix(path)}" for path in arguments.export]
        own = Namespace(**vars(arguments) | {"scan": scan, "more": scans, "output": output, "export": exports})
        own.resume = checkpoint_path(output).exists() and _is_current(checkpoint_path(output), own) is not None
        written = all(path.exists() for path in (output.with_suffix(".png"), *exports))
        try:
            result, outcome = _is_current(output, own) if written else None, "skipped"
            if result is None:
                print(f"\n{printable(str(scan))}", file=words, flush=True)
                result, outcome = reconstruct_one(own, carried.read, carried.solve), "done"
        except Exception as error:  # Whatever one scan does, the rest of the shift's work must not be lost.
            reason = (explain(error) or [f"{type(error).__name__}: {printable(str(error))}"])[0]
            print(f"ptyjax: {reason}", file=sys.stderr, flush=True)
            rows, failures = (
                [*rows, (str(scan), "failed", "", "", "", str(reason).removeprefix(f"{scan}: "))],
                failures + 1,
            )
            continue
        carried.learn(result)
        residual = result.misfit if result.residual is None else result.residual
        figures = f"{float(residual):.4f}", f"{float(result.noise_ratio):.2f}", f"{time.perf_counter() - began:.1f}"
        rows.append((str(scan), outcome, *figures, Status(int(result.status)).name or "OK"))
    print(_table(rows), file=words, flush=True)
    if failures:
        raise SeriesError(f"{failures} of {len(scans)} scans failed")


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


def _is_current(path: Path, arguments: Namespace) -> Result | None:
    """The result in a file, if it is of this scan, is newer than it, and was made with these flags."""

    def decisive(settings: dict[str, Any]) -> dict[str, Any]:
        return {name: settings.get(name) for name in settings_of(arguments) if name not in _INCIDENTAL}

    with contextlib.suppress(InputError, OSError, KeyError, ValueError):
        entries, now = read_entries(path), json.loads(json.dumps(settings_of(arguments), default=str))
        earlier, scan = json.loads(entries["settings"]), arguments.scan
        changed = np.max([part.stat().st_mtime for part in (scan, *(scan.iterdir() if scan.is_dir() else ()))])
        now["centered"] = earlier["centered"] if now["centered"] is None else now["centered"]  # As it was found.
        same = Path(earlier["scan"]).name == scan.name and decisive(earlier) == decisive(now)
        if same and path.stat().st_mtime >= changed:
            return result_from(entries)
    return None


def _table(rows: Sequence[Sequence[str]]) -> str:
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n" + "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
