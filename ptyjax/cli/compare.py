"""`ptyjax compare`."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from ..analysis.comparison import Contest, Entry, aligned
from ..analysis.unwrap import unwrapped
from ..diagnostics.status import Status
from ..errors import InputError, naming
from ..io.dataset import Dataset
from ..io.writing.marks import Kind, Mark
from ..io.writing.names import output_name
from ..plots.comparison import Compared, plot_comparison
from ..plots.result import save_picture, view_for
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.problem import Solver
from ..solvers.wirtinger import WirtingerFlow
from .reading import input_files, read
from .report import error_against_truth
from .solving import auto_from

# Measurements times steps: some ten seconds on a laptop.
_WIRTINGER_WORK = 1e9


def run(arguments: Namespace) -> None:
    """Run every solver that can take the scan."""
    completion, auto = SubspaceCompletion(arguments.epsilon), auto_from(arguments)
    data = read(arguments)
    mark = Mark(Kind.COMPARISON, data._path)
    output = output_name(arguments.output, "compare.png", mark, [*input_files(arguments), *data._sources])
    steps = int(np.clip(_WIRTINGER_WORK / data.intensities.size, 50, WirtingerFlow().steps))
    if steps < WirtingerFlow().steps:
        print(f"On a scan of this size Wirtinger Flow gets {steps} steps.")
    with naming(arguments.scan):
        compared = compare(data, [BlockPR(), completion, WirtingerFlow(steps=steps), auto])
    save_picture(plot_comparison(compared), output, mark)
    print(f"Seconds include compilation. Wrote {output}")


def compare(data: Dataset, solvers: Sequence[Solver]) -> Compared:
    """Print a row for each solver. Their objects are aligned with the truth, or else with the last one's."""
    row, contest = (
        "{:<20} {:>9} {:>9} {:>8} {:>9} {:>9} {:>8}  {}".format,
        Contest(data.intensities, data.probe, data.scan),
    )
    print(row("solver", "error", "misfit", "/ noise", "residual", "unseen", "seconds", "status"), flush=True)
    entries: dict[str, Entry] = {}
    for solver in solvers:
        name = type(solver).__name__
        try:
            result, unseen, curve = entries[name] = contest.run(solver)
        except InputError as refusal:
            print(f"{name:<20} not run: {refusal}", flush=True)
            continue
        figures = (error_against_truth(result, data), result.misfit, result.noise_ratio, result.residual, unseen)
        said = ("-" if figure is None else f"{float(figure):#.3g}" for figure in figures)
        print(row(name, *said, f"{curve[-1][0]:.1f}", Status(int(result.status)).name), flush=True)
    if not entries:
        raise InputError("no solver can take this scan")
    last = list(entries.values())[-1].result
    has_truth, lit = error_against_truth(last, data) is not None, None if last.lit is None else np.asarray(last.lit)
    like = np.asarray(data.truth if has_truth else last.object)
    objects = {name: aligned(entry.result, like, np.asarray(last.positions), lit) for name, entry in entries.items()}
    curves, measure = (
        {name: entry.curve for name, entry in entries.items()},
        "misfit" if data.scan.periodic else "residual",
    )
    shown = ({"truth": like} if has_truth else {}) | objects
    return Compared(shown, like, unwrapped(like, lit), view_for(last), curves, measure)
