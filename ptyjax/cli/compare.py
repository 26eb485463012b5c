"""`ptyjax compare`."""

import time
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..diagnostics.status import Status
from ..errors import InputError, naming
from ..io.dataset import Dataset
from ..io.writing.atomic import require_writable
from ..plots.result import plot_side_by_side, save_picture
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.problem import Solver
from ..solvers.wirtinger import WirtingerFlow
from .reading import input_files, read
from .report import error_against_truth
from .solving import auto_from

# Measurements times steps: a few minutes on a laptop.
_WIRTINGER_WORK = 2e9


def run(arguments: Namespace) -> None:
    """Run every solver that can take the scan."""
    require_writable([arguments.output], input_files(arguments))
    completion, auto = SubspaceCompletion(arguments.epsilon), auto_from(arguments)
    data = read(arguments)
    steps = int(np.clip(_WIRTINGER_WORK / data.intensities.size, 50, WirtingerFlow().steps))
    if steps < WirtingerFlow().steps:
        print(f"On a scan of this size Wirtinger Flow gets {steps} steps.")
    solvers = [BlockPR(), completion, WirtingerFlow(steps=steps), auto]
    with naming(arguments.scan):
        compare(data, solvers, arguments.output)


def compare(data: Dataset, solvers: Sequence[Solver], picture: Path) -> None:
    """Print a row for each solver, and picture their objects beside the truth, if there is one."""
    row = "{:<20} {:>9} {:>9} {:>8} {:>8}  {}".format
    print(row("solver", "error", "misfit", "/ noise", "seconds", "status"), flush=True)
    objects, error, lit = {}, None, None
    for solver in solvers:
        name, began = type(solver).__name__, time.perf_counter()
        try:
            result = data.reconstruct(solver)
        except InputError as refusal:
            print(f"{name:<20} not run: {refusal}", flush=True)
            continue
        error, lit = error_against_truth(result, data), result.lit
        fit = f"{float(result.misfit):.3g}", f"{float(result.noise_ratio):.3g}", f"{time.perf_counter() - began:.1f}"
        status = Status(int(result.status)).name
        print(row(name, "-" if error is None else f"{error:.3g}", *fit, status), flush=True)
        objects[name if error is None else f"{name}, error {error:.2g}"] = np.asarray(result.object)
    if not objects:
        raise InputError("no solver can take this scan")
    # The first object sets the colour scales: the truth, or else the last solver's.
    shown = dict(reversed(objects.items())) if error is None or data.truth is None else {"truth": data.truth} | objects
    save_picture(plot_side_by_side(shown, None if lit is None else np.asarray(lit)), picture)
    print(f"Seconds include compilation. Wrote {picture}")
