"""`ptyjax reconstruct`."""

import dataclasses
import time
from argparse import Namespace

import jax

from ..design.bound import estimate_error
from ..errors import InputError, naming
from ..io.atomic import require_writable
from ..io.native import read_array, read_scan
from ..io.results import require_result_name, save_result
from ..plots.result import plot, save_picture
from ..solvers.auto import Auto, reconstruct
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.problem import Solver
from ..solvers.wirtinger import WirtingerFlow
from .report import print_lines, progress, summary


def run(arguments: Namespace) -> None:
    """Read, solve, write, report."""
    began = time.perf_counter()
    picture = arguments.output.with_suffix(".png")
    require_result_name(arguments.output)
    require_writable([arguments.output, picture], filter(None, [arguments.scan, arguments.probe]))
    with jax.enable_x64(arguments.double):
        solver = choose_solver(arguments.solver, arguments.epsilon, Auto(fixed_probe=arguments.fixed_probe))
        with naming(arguments.scan):
            data = read_scan(arguments.scan)
        if arguments.probe:
            with naming(arguments.probe):
                data = dataclasses.replace(data, probe=read_array(arguments.probe))
        with naming(arguments.scan), progress(arguments.quiet) as listener:
            y = data.intensities.astype(float) if arguments.double else data.intensities
            result = reconstruct(y, data.probe, solver, scan=data.scan, progress=listener)
        save_result(result, arguments.output, vars(arguments) | {"centered": data.scan.centered})
        save_picture(plot(result), picture)
        lines = summary(result, data)
        if arguments.estimate_error:
            lines.append(("error", f"{float(estimate_error(result, data.scan)):.3g} or more, by the Cramér–Rao bound"))
        wrote = f"{arguments.output} and {picture} in {time.perf_counter() - began:.1f} s"
        print_lines([*lines, ("wrote", wrote)])


def choose_solver(name: str, epsilon: float | None, auto: Auto) -> Solver:
    """The solver that a name on the command line stands for."""
    if name in ("blockpr", "completion"):
        return BlockPR(epsilon or 0.0) if name == "blockpr" else SubspaceCompletion(epsilon)
    if epsilon is not None:
        raise InputError("--epsilon needs blockpr or completion as the solver")
    return WirtingerFlow() if name == "wirtinger" else auto
