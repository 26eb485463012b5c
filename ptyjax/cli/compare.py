"""`ptyjax compare`."""

import functools
from argparse import Namespace
from collections.abc import Sequence

from ..analysis.comparison import HEADER, Comparison, compare, usual_solvers
from ..errors import naming
from ..io.dataset import Dataset
from ..io.writing.marks import Kind, Mark
from ..io.writing.names import output_name
from ..plots.result import plot, save_picture
from ..solvers.solver import Solver
from ..solvers.wirtinger import WirtingerFlow
from .reading import input_files, read
from .solving import auto_from


def run(arguments: Namespace) -> None:
    """Run every solver that can take the scan."""
    auto = auto_from(arguments)
    data = read(arguments)
    mark = Mark(Kind.COMPARISON, data._path)
    output = output_name(arguments.output, "compare.png", mark, [*input_files(arguments), *data._sources])
    solvers = usual_solvers(data.intensities.size, arguments.epsilon, auto)
    for solver in solvers:
        if isinstance(solver, WirtingerFlow) and solver.steps < WirtingerFlow().steps:
            print(f"On a scan of this size Wirtinger Flow gets {solver.steps} steps.")
    with naming(arguments.scan):
        comparison = print_comparison(data, solvers)
    save_picture(plot(comparison), output, mark)
    print(f"Seconds include compilation. Wrote {output}")


def print_comparison(data: Dataset, solvers: Sequence[Solver]) -> Comparison:
    """Print each solver's row as soon as it has ended."""
    print(HEADER, flush=True)
    print_row = functools.partial(print, flush=True)
    return compare(data.intensities, data.probe, solvers, scan=data.scan, truth=data.truth, on_entry=print_row)
