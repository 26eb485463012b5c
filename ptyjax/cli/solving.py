"""One scan of `ptyjax reconstruct`: solve, write, report."""

import contextlib
import dataclasses
import math
import time
from argparse import Namespace
from collections.abc import Callable

import equinox as eqx
import jax

from ..analysis.resolution import resolution
from ..design.bound import estimate_error
from ..diagnostics.status import Status
from ..errors import InputError, NotFiniteError, naming
from ..io.dataset import Dataset
from ..io.writing.atomic import require_writable
from ..io.writing.export import export, require_exportable
from ..io.writing.results import load_result, require_result_name, save_result
from ..model.kernel_check import back_end, obstacle
from ..plots.result import plot, save_picture
from ..solvers.auto import Auto
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.problem import Solver, instrument_of
from ..solvers.result import Result, is_finite, with_origin
from .checkpoint import checkpoint_path, checkpoints, read_checkpoint
from .progress import previews, progress
from .reading import input_files, read
from .report import describe_resolution, print_json, print_lines, summary


def reconstruct_one(
    arguments: Namespace,
    read_scan: Callable[[Namespace], Dataset] = read,
    solve: Callable[..., Result] = Dataset.reconstruct,
) -> Result:
    """A series brings its own ways to read and to solve."""
    began, output = time.perf_counter(), arguments.output
    require_result_name(output)
    picture, checkpoint = output.with_suffix(".png"), checkpoint_path(output)
    written, inputs = [output, picture, *arguments.export], input_files(arguments)
    require_writable([*written, checkpoint], inputs)
    solver = choose_solver(arguments.solver, arguments.epsilon, auto_from(arguments))
    data = read_scan(arguments)
    if instrument_of(data.scan).has_pieces and (arguments.resolution or arguments.estimate_error):
        raise InputError("an LED array has no --resolution or --estimate-error")
    for path in arguments.export:
        require_exportable(path, len(data.scan.origin), data)
    require_writable(written, size=_room(data, arguments))
    settings = settings_of(arguments) | {"centered": data.scan.centered, "fingerprint": data._fingerprint()}

    leads = jax.process_index() == 0  # The others only compute, unless they must save what a lost process leaves.
    start, lines = _start(arguments, settings["fingerprint"])
    with naming(arguments.scan), progress(arguments.quiet or not leads) as shown:
        with (
            previews(picture, shown) if leads else contextlib.nullcontext(shown) as seen,
            checkpoints(checkpoint, arguments.checkpoint_every, settings, seen) as listener,
        ):
            result = with_origin(solve(data, solver, start=start, progress=listener), command=arguments.typed)
            if not is_finite(result):
                raise NotFiniteError(f"{arguments.scan}: {Status.NOT_FINITE.advice[0]} Nothing was written.")
            if leads:
                save_result(result, output, settings)
                checkpoint.unlink(missing_ok=True)
        rings = resolution(data.intensities, result, data.scan, progress=shown) if arguments.resolution else None
    if not leads:
        return result
    lines = summary(result, data) + lines
    if result.residual is not None and jax.default_backend() == "cpu" and obstacle():
        lines.append(("back end", back_end()))
    if jax.device_count() > 1:
        lines.append(("machine", f"{jax.device_count()} devices in {jax.process_count()} process(es)"))
    if rings:
        save_result(result, output, settings, resolution=rings)
        lines.append(("resolution", describe_resolution(rings)))
    if error := float(estimate_error(result, data.scan)) if arguments.estimate_error else None:
        lines.append(("error", f"{error:.3g} or more, by the Cramér–Rao bound"))
    save_picture(plot(result, rings), picture)
    for path in arguments.export:
        export(result, path, data)
    seconds = time.perf_counter() - began
    lines.append(("wrote", f"{', '.join(map(str, written))} in {seconds:.1f} s"))
    if arguments.json:
        resolved = {"resolution_pixels": rings and rings.pixels, "resolution": rings and rings.metres}
        print_json(lines, result, **resolved, estimated_error=error, seconds=seconds)
    else:
        print_lines(lines)
    return result


def settings_of(arguments: Namespace) -> dict:
    """The flags that a result records."""
    return {
        name: value for name, value in vars(arguments).items() if name not in ("more", "to_folder", "typed", "json")
    }


def _start(arguments: Namespace, fingerprint: int) -> tuple[Result | None, list[tuple[str, str]]]:
    """What to go on from, and a line that says so."""
    checkpoint = checkpoint_path(arguments.output)
    if arguments.resume and checkpoint.exists():
        return read_checkpoint(checkpoint, fingerprint), [("resumed", f"from {checkpoint}")]
    lines = [("resumed", f"from nothing: there was no {checkpoint}")] if arguments.resume else []
    return None if arguments.start is None else load_result(arguments.start), lines


def _room(data: Dataset, arguments: Namespace) -> int:
    """A generous guess at the bytes of the result, a checkpoint, its replacement, and the exports."""
    pixels = math.prod(data.scan.object_shape(data.intensities.shape[1:]))
    with_frames = sum(path.suffix.lower() == ".cxi" for path in arguments.export)
    return (
        2**21
        + (3 + len(arguments.export)) * 4 * data.intensities.dtype.itemsize * pixels
        + with_frames * data.intensities.nbytes
    )


def auto_from(arguments: Namespace) -> Auto:
    """The default solver, as the flags describe the experiment."""
    names = [field.name for field in dataclasses.fields(Auto)]
    return Auto(**{name: getattr(arguments, name) for name in names if hasattr(arguments, name)})


def choose_solver(name: str, epsilon: float | None, auto: Auto) -> Solver:
    """The solver that a name on the command line stands for."""
    if name != "auto" and not eqx.tree_equal(dataclasses.replace(auto, fixed_probe=False), Auto()):
        raise InputError(f"--solver {name} fits the object alone: modes, positions and the detector need --solver auto")
    if name in ("blockpr", "completion"):
        return BlockPR(epsilon or 0.0) if name == "blockpr" else SubspaceCompletion(epsilon)
    if epsilon is not None:
        raise InputError("--epsilon needs blockpr or completion as the solver")
    if name == "auto":
        return auto
    from ..solvers.wirtinger import WirtingerFlow  # optax is slow to import.

    return WirtingerFlow()
