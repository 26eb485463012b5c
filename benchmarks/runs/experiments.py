"""Designs and their predictions, judged by the default solver on a grid of scans from the independent models."""

import functools
import itertools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, design_cases, scoring
from benchmarks.runs.common import arrays, check, measured, run

# The defoci and the steps of each grid. A design starts from another specimen's result, at the second of each.
GRIDS = {
    "electrons": (np.linspace(0, 30e-9, 5), [3e-11, 5e-11, 7.5e-11, 1e-10]),
    "x-rays": (np.linspace(0, -280e-6, 5), [6e-8, 1e-7, 1.6e-7, 2.4e-7]),
    "mirrors": (np.linspace(0, 320e-6, 5), [6.4e-8, 9.4e-8, 1.46e-7, 2.14e-7]),
}
_FOLDER = tempfile.TemporaryDirectory()
SCAN, RESULT, DESIGN = (Path(_FOLDER.name) / name for name in ("scan.npz", "result.h5", "design.json"))


def carry_out(case):
    """The result, its error, and the seconds of reading and solving."""
    np.savez(SCAN, **case)
    began = time.perf_counter()
    result = pj.load(SCAN).reconstruct()
    return result, scoring.phase_error(case, arrays(result)), time.perf_counter() - began


def judge(kind, dose):
    def scan_at(defocus, step, seed=1):
        return design_cases.at_dose(cache.design_case(kind, float(defocus), float(step), seed), kind, dose)

    defoci, steps = GRIDS[kind]
    pj.save_result(earlier := carry_out(scan_at(defoci[1], steps[1], seed=0))[0], RESULT)
    vary = [f"defocus={defoci.min()}m:{defoci.max()}m", f"step={steps[0]}m:{steps[-1]}m"]
    words = [sys.executable, "-m", "ptyjax", "design", RESULT, "-o", DESIGN, "--vary", *vary]
    subprocess.run(words, capture_output=True, check=True)  # This fills the compilation cache.
    spent, memory = measured(words)
    best, first = json.loads(DESIGN.read_text()), pj.design_experiment(earlier, {"step": (steps[1],) * 2}).experiment
    grid = list(itertools.product(defoci, steps))
    real, times = np.transpose([carry_out(scan_at(*point))[1:] for point in grid])
    predicted = np.array([pj.predict_error(first.replace(defocus=d, step=s), earlier) for d, s in grid])
    for point, *errors in zip(grid, real, predicted, strict=True):
        print("| {:.3g} m, step {:.3g} m: the error, and its prediction | {:.4f}, {:.4f} | |".format(*point, *errors))
    title, ratios = f"{kind}, {dose} dose", (predicted / real)[real < 0.5]
    found = carry_out(scan_at(best["defocus"], best["step"]))[1]
    said = f"{best['defocus']:.3g} m and {best['step']:.3g} m"
    check(f"{title}: the error at {said}, over the grid's best, {real.min():.3f}", found / real.min(), 1.1)
    check(f"and the grid's time in the solver, over the command's {spent:.0f} s", times.sum() / spent, least=10)
    check("and the command's memory, in GB", memory / 1e9, 2)
    check(
        f"and predicted / real, {ratios.min():.2f} to {ratios.max():.2f}: how many are outside 0.7 to 1.4",
        np.sum((ratios < 0.7) | (ratios > 1.4)),
        0,
    )


def section(kind, dose):
    function = functools.partial(judge, kind, dose)
    function.__name__ = f"{kind}-{dose}"
    return function


if __name__ == "__main__":
    run(__doc__, *(section(kind, dose) for kind in GRIDS for dose in design_cases.DOSES[kind]))
