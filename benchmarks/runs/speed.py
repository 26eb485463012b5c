"""The time of each command and each solver, on a small input and on one ten times as large."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import ptyjax as pj
from benchmarks.runs.common import check, measured, run, seconds, with_cache_in
from benchmarks.runs.releases import small_case


def growth(name, small, large):
    check(f"{name}: {small:.2f} and {large:.2f} s, a factor of", large / small, 11)


def verbs():
    """Second runs, on 400 and 4,000 frames of 48 × 48."""
    lines = [
        "info scan.npz -o scan.png",
        "reconstruct scan.npz -q -o result.h5",
        "reconstruct scan.npz -q -o result.h5 --resolution --uncertainty",
        "show result.h5 -o shown.png --export image.tiff",
        "compare scan.npz -o compared.png",
        "design result.h5 -o design.json --vary step=50nm:150nm",
        "simulate design.json -o simulated.npz",
    ]
    times = {line: [] for line in lines}
    for counts in ((20, 20), (50, 80)):
        with tempfile.TemporaryDirectory() as folder:
            case = small_case(np.random.default_rng(3), counts, 48)
            np.savez(Path(folder) / "scan.npz", **case, pixel_size=2e-8, wavelength=1.5e-10)
            for line in lines:
                words = [sys.executable, "-m", "ptyjax", *line.split()]
                subprocess.run(words, env=with_cache_in(folder), cwd=folder, capture_output=True, check=True)
                times[line].append(measured(words, with_cache_in(folder), folder)[0])
    for line, pair in times.items():
        growth(f"`ptyjax {line}`", *pair)


def solvers():
    """In Python and once compiled, in the paper's setting."""
    window, key = pj.gaussian_window(8), jax.random.key(0)
    scans = [pj.add_gaussian_noise(key, pj.measure(pj.random_object(key, d), window), 60) for d in (3000, 30000)]
    for solver in (pj.BlockPR(1e-3), pj.SubspaceCompletion(), pj.WirtingerFlow(), pj.Auto()):
        times = [seconds(functools.partial(pj.reconstruct, y, window, solver), 1) for y in scans]
        growth(f"`{type(solver).__name__}`, on 3,000 and 30,000 pixels", *times)


if __name__ == "__main__":
    run(__doc__, verbs, solvers)
