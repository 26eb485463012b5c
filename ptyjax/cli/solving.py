"""One scan of `ptyjax reconstruct`: solve, write, report."""

import contextlib
import dataclasses
import json
import math
import os
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from ..analysis.resolution import resolution
from ..analysis.uncertainty import uncertainty
from ..auto.auto import Auto
from ..errors import InputError, NotFiniteError, naming
from ..instruments.instrument import TiledInstrument
from ..io.dataset import Dataset
from ..io.writing.export import export_kind, require_exportable
from ..io.writing.marks import Kind, Mark
from ..io.writing.names import require_replaceable, require_room
from ..io.writing.results import load_result, require_result_name, write_result
from ..model.kernel_check import back_end, obstacle
from ..result.result import Result, is_finite, with_origin
from ..solvers.bound import estimate_error
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.problem import instrument_of
from ..solvers.solver import Solver
from ..status import Status
from . import painter
from .checkpoint import checkpoints, read_checkpoint
from .empty import as_recorded, empty_from, with_reference
from .outputs import Outputs, outputs_beside, write_exports, write_picture
from .progress import previews, progress
from .reading import FILE_FLAGS, input_files, read
from .report import print_json, print_lines, scan_lines, summary

_UNRECORDED = ("more", "to_folder", "typed", "given", "json", "settings")
# These flags do not change a result.
_ANALYSES = ("resolution", "uncertainty", "estimate_error")
_INCIDENTAL = ("scan", "output", "export", "quiet", "resume", "checkpoint_every", *_ANALYSES)


def reconstruct_one(arguments: Namespace) -> None:
    """One scan, into the files that the user has named. They are checked before it is read, and again after."""
    began = time.perf_counter()
    require_result_name(arguments.output)

    def checked_outputs(inputs: list[Path | str]) -> Outputs:
        require_replaceable(arguments.output, Kind.RESULT, inputs)
        for path in arguments.export:
            require_replaceable(path, export_kind(path), inputs)
        return outputs_beside(arguments.output, arguments.export, arguments.scan, inputs, in_series=False)

    checked_outputs([*input_files(arguments)])
    choose_solver(arguments.solver, arguments.epsilon, auto_from(arguments))
    empty_from(arguments)
    obstacle()  # The kernel's check is the first program, so the next ones load while the scan is read.
    data = read(arguments)
    solve_and_write(arguments, data, lambda: checked_outputs([*input_files(arguments), *data._sources]), began)


def solve_and_write(
    arguments: Namespace,
    data: Dataset,
    name_outputs: Callable[[], Outputs],
    began: float,
    solve: Callable[..., Result] = Dataset.reconstruct,
    in_series: bool = False,
) -> Result:
    """Fit a scan that has been read, write the result with its picture and exports, and print its summary.

    `name_outputs` is asked before the fit and after it, since another program may have taken a name meanwhile. In a
    series the picture is drawn during the next fit.
    """
    outputs = name_outputs()
    solver = choose_solver(arguments.solver, arguments.epsilon, auto_from(arguments))
    if isinstance(instrument_of(data.scan), TiledInstrument) and any(getattr(arguments, name) for name in _ANALYSES):
        raise InputError("an LED array has no --resolution, --uncertainty or --estimate-error")
    for path in outputs.exports:
        require_exportable(path, len(data.scan.origin), data)
    for path in (outputs.result, *outputs.exports):
        require_room(path, _room(data, outputs))
    empty = empty_from(arguments)
    settings = settings_of(arguments) | {"centered": data.scan.centered, "fingerprint": data._fingerprint()}
    origin = data._origin() | {"command": arguments.typed, "flags": decisive_flags(arguments)}
    leads = jax.process_index() == 0  # The others only compute, unless they must save what a lost process leaves.
    start, lines = _start(arguments, outputs.checkpoint, settings["fingerprint"])
    preview = outputs.preview
    checkpoint = outputs.checkpoint
    preview_mark = Mark(Kind.PREVIEW, data._path, outputs.result.name)
    with naming(arguments.scan), progress(arguments.quiet or not leads) as shown:
        with (
            previews(preview, preview_mark, shown) if leads else contextlib.nullcontext(shown) as seen,
            checkpoints(checkpoint, arguments.checkpoint_every, settings, origin, seen) as listener,
        ):
            result = solve(data, solver, start=start, progress=listener)
            if not is_finite(result):
                raise NotFiniteError(f"{arguments.scan}: {Status.NOT_FINITE.advice[0]} Nothing was written.")
            result, remarks = with_reference(result, empty)
            result = with_origin(result, **origin, lines=scan_lines(result, data) + remarks)
            if leads:
                outputs = name_outputs()
                write_result(result, outputs.result, settings, None)
                # Until the new picture is drawn, none is better than that of another result.
                for outdated in (outputs.picture, preview, checkpoint):
                    outdated.unlink(missing_ok=True)
        rings = resolution(data.intensities, result, data.scan, progress=shown) if arguments.resolution else None
        if arguments.uncertainty:
            result = dataclasses.replace(result, uncertainty=uncertainty(data.intensities, result))
    if not leads:
        return result

    lines = summary(result, rings) + lines
    if result.residual is not None and jax.default_backend() == "cpu" and obstacle():
        lines.append(("back end", back_end()))
    if jax.device_count() > 1:
        lines.append(("machine", f"{jax.device_count()} devices in {jax.process_count()} process(es)"))
    if rings or arguments.uncertainty:
        write_result(result, outputs.result, settings, rings)
    if error := float(estimate_error(result, data.scan)) if arguments.estimate_error else None:
        lines.append(("error", f"{error:.3g} or more, by the Cramér–Rao bound"))
    write_picture(result, rings, outputs)
    write_exports(result, outputs.exports, data)
    if not in_series:
        painter.wait()
    seconds = time.perf_counter() - began
    lines.append(("wrote", f"{outputs} in {seconds:.1f} s"))
    if arguments.json:
        files = {"scan": str(arguments.scan), "result": str(outputs.result), "outcome": "done"}
        print_json(lines, result, rings, files, estimated_error=error, seconds=seconds)
    else:
        print_lines(lines)
    return result


def settings_of(arguments: Namespace) -> dict[str, Any]:
    """The flags that a result records."""
    return {name: value for name, value in vars(arguments).items() if name not in _UNRECORDED}


def decisive_flags(arguments: Namespace) -> dict[str, Any]:
    """The flags that were given and can change a result, in JSON's types, and with files by their absolute paths."""
    flags = {name: value for name, value in settings_of(arguments).items() if name not in _INCIDENTAL}
    flags = {name: value for name, value in flags.items() if value is not None}
    flags |= {name: os.path.realpath(flags[name]) for name in FILE_FLAGS if os.path.exists(flags.get(name, ""))}
    if "empty" in flags:
        flags["empty"] = as_recorded(flags["empty"])
    return json.loads(json.dumps(flags, default=str))


def _start(arguments: Namespace, checkpoint: Path, fingerprint: int) -> tuple[Result | None, list[tuple[str, str]]]:
    """What to go on from, and a line that says so."""
    if arguments.resume and checkpoint.exists():
        return read_checkpoint(checkpoint, fingerprint), [("resumed", f"from {checkpoint}")]
    lines = [("resumed", f"from nothing: there was no {checkpoint}")] if arguments.resume else []
    return None if arguments.start is None else load_result(arguments.start), lines


def _room(data: Dataset, outputs: Outputs) -> int:
    """A generous guess at the bytes of the result, a checkpoint, its replacement, and the exports."""
    pixels = math.prod(data.scan.object_shape(data.intensities.shape[1:]))
    with_frames = sum(path.suffix.lower() == ".cxi" for path in outputs.exports)
    return (
        2**21
        + (3 + len(outputs.exports)) * 4 * data.intensities.dtype.itemsize * pixels
        + with_frames * data.intensities.nbytes
    )


def auto_from(arguments: Namespace) -> Auto:
    """The default solver, as the flags describe the experiment."""
    names = [field.name for field in dataclasses.fields(Auto)]
    return Auto(**{name: getattr(arguments, name) for name in names if hasattr(arguments, name)})


def choose_solver(name: str, epsilon: float | None, auto: Auto) -> Solver:
    """The solver that a name on the command line stands for."""
    background = name == "completion" and bool(auto.background)
    if name != "auto" and not eqx.tree_equal(
        dataclasses.replace(auto, fixed_probe=False), Auto(background=background or None)
    ):
        raise InputError(f"--solver {name} fits the object alone: modes, positions and the detector need --solver auto")
    if name in ("blockpr", "completion"):
        return BlockPR(epsilon or 0.0) if name == "blockpr" else SubspaceCompletion(epsilon, background=background)
    if epsilon is not None:
        raise InputError("--epsilon needs blockpr or completion as the solver")
    if name == "auto":
        return auto
    from ..solvers.wirtinger import WirtingerFlow  # optax is slow to import.

    return WirtingerFlow()
