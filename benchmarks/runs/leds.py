"""LED-array microscopes, with no flag."""

import tempfile
from pathlib import Path

import numpy as np

import ptyjax as pj
from benchmarks.cases import fourier_cases
from benchmarks.runs.common import fourth, run

MOST = {"aligned": (0.09, 0.27), "misaligned": (0.16, 0.36), "aberrated": (0.09, 0.26), "multiplexed": (0.16, 0.34)}


def errors():
    for name, most in MOST.items():
        rows = []
        for case in (fourier_cases.CASES[name](np.random.default_rng(seed)) for seed in range(5)):
            with tempfile.TemporaryDirectory() as folder:
                np.savez(Path(folder) / "images.npz", **case)
                result = pj.load(Path(folder) / "images.npz").reconstruct()
            rows.append(fourier_cases.score(np.asarray(result.object), float(result.pixel_size[0]), case))
        fourth(name, ("error", "error of the fine detail"), rows, most)


if __name__ == "__main__":
    run(__doc__, errors)
