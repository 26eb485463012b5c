"""`ptyjax demo`."""

from argparse import Namespace

from ..io.writing.atomic import require_writable
from ..solvers.auto import Auto
from ..solvers.direct import BlockPR, SubspaceCompletion
from ..solvers.wirtinger import WirtingerFlow
from .arguments import build_parser
from .compare import compare
from .report import describe_scan
from .simulate import simulate

_SCAN = ["--shape", "40", "40", "--size", "6", "--snr", "50", "--phase-range", "5"]


def run(arguments: Namespace) -> None:
    """Run every solver on one simulated scan."""
    require_writable([arguments.output])
    data = simulate(build_parser().parse_args(["simulate", "-o", "unused", *_SCAN]))
    print(f"Simulated {describe_scan(data)}, with a Gaussian window at 50 dB.")
    compare(data, [BlockPR(), SubspaceCompletion(1e-2), WirtingerFlow(steps=500), Auto()], arguments.output)
