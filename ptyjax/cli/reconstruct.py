"""`ptyjax reconstruct`."""

import dataclasses
import time
from argparse import Namespace

import jax
import numpy as np

from ..errors import InputError
from ..io.atomic import require_writable
from ..io.native import read_scan
from ..io.results import require_result_name, save_result
from ..plots.result import plot, save_picture
from ..solvers.auto import Auto, reconstruct
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.problem import Solver
from ..solvers.wirtinger import WirtingerFlow
from .report import about, print_lines, progress, summary


def run(arguments: Namespace) -> None:
    """Read, solve, write, report."""
    began = time.perf_counter()
    picture = arguments.output.with_suffix(".png")
    require_result_name(arguments.output)
    require_writable([arguments.output, picture], filter(None, [arguments.scan, arguments.probe]))
    with jax.enable_x64(arguments.double):
        solver = _solver(arguments)
        with about(arguments.scan):
            data = read_scan(arguments.scan)
        if arguments.probe:
            with about(arguments.probe):
                try:
                    data = dataclasses.replace(data, probe=np.load(arguments.probe, allow_pickle=False))
                except (OSError, ValueError, EOFError) as error:
                    raise InputError(f"cannot be read as a probe ({error})") from None
        with about(arguments.scan), progress(arguments.quiet) as listener:
            y = data.intensities.astype(float) if arguments.double else data.intensities
            result = reconstruct(y, data.probe, solver, scan=data.scan, progress=listener)
        save_result(result, arguments.output, vars(arguments) | {"centered": data.scan.centered})
        save_picture(plot(result), picture)
        wrote = f"{arguments.output} and {picture} in {time.perf_counter() - began:.1f} s"
        print_lines([*summary(result, data), ("wrote", wrote)])


def _solver(arguments: Namespace) -> Solver:
    direct = {"blockpr": BlockPR, "completion": SubspaceCompletion}.get(arguments.solver)
    if direct:
        return direct() if arguments.epsilon is None else direct(arguments.epsilon)
    if arguments.epsilon is not None:
        raise InputError("--epsilon needs --solver blockpr or --solver completion")
    return WirtingerFlow() if arguments.solver == "wirtinger" else Auto(fixed_probe=arguments.fixed_probe)
