"""`ptyjax demo`."""

import time
from argparse import Namespace

import numpy as np

from ..io.atomic import require_writable
from ..model.metrics import relative_error
from ..plots.result import plot_side_by_side, save_picture
from ..solvers.auto import Auto, reconstruct
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.wirtinger import WirtingerFlow
from .arguments import build_parser
from .report import describe_scan
from .simulate import simulate

_SCAN = ["--shape", "48", "48", "--size", "6", "--snr", "50", "--phase-range", "5"]


def run(arguments: Namespace) -> None:
    """Run every solver on one simulated scan."""
    require_writable([arguments.output])
    data = simulate(build_parser().parse_args(["simulate", "-o", "unused", *_SCAN]))
    assert data.truth is not None
    print(f"Simulated {describe_scan(data)}, with a Gaussian window at 50 dB. Times include compilation.")
    objects = {"truth": data.truth}
    for solver in (BlockPR(), SubspaceCompletion(1e-2), WirtingerFlow(steps=500), Auto()):
        began = time.perf_counter()
        result = reconstruct(data.intensities, data.probe, solver, scan=data.scan)
        error = float(relative_error(result.object, data.truth))
        print(f"{result.solver:<20} error {error:<10.3g} {time.perf_counter() - began:.1f} s", flush=True)
        objects[f"{result.solver}, error {error:.2g}"] = np.asarray(result.object)
    save_picture(plot_side_by_side(objects), arguments.output)
    print(f"Wrote {arguments.output}")
