"""LED-array microscopes, with no flag, and PtyLab beside us."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import ptyjax as pj
from benchmarks.cases import fourier_cases
from benchmarks.runs.common import check, command, fourth, python_of, run

MOST = {"aligned": (0.09, 0.27), "misaligned": (0.16, 0.36), "aberrated": (0.09, 0.26), "multiplexed": (0.16, 0.34)}
_FOLDER = tempfile.TemporaryDirectory()
PATH = Path(_FOLDER.name) / "images.npz"


def saved(name, seed=0):
    np.savez(PATH, **(case := fourier_cases.CASES[name](np.random.default_rng(seed))))
    return case


def score(result, case):
    return fourier_cases.score(np.asarray(result.object), float(result.pixel_size[0]), case)


def errors():
    for name, most in MOST.items():
        rows, sound = [], 0
        for seed in range(5):
            case, result = saved(name, seed), pj.load(PATH).reconstruct()
            rows, sound = [*rows, score(result, case)], sound + int(result.status == 0)
        fourth(name, ("error", "error of the fine detail"), rows, most)
        check("and how many of the five are OK", sound, least=4)


def ptylab():
    python = python_of("PTYJAX_PTYLAB_PYTHON", "PtyLab")
    for name in ("aligned", "aberrated"):
        case, (result, spent, _) = saved(name), [command(PATH, []) for _ in range(2)][1]
        lines = subprocess.check_output([python, "-m", "benchmarks.peers.peer_ptylab", PATH], text=True).splitlines()
        theirs = json.loads(lines[-1])
        for ours, other in zip(score(result, case), theirs["errors"], strict=True):
            check(f"`{name}`: our error, over PtyLab's {other:.2f}", ours / other, 1)
        check(f"and our second run, over its {theirs['seconds']:.1f} s for 50 passes", spent / theirs["seconds"], 1)


def large(sides=(204, 1024)):
    """The images are repeated until they fill the field. The array is far enough for its angles to be alike there."""
    case, costs = saved("aligned"), []
    case |= {"height": 1e3 * case["height"], "leds": 1e3 * case["leds"]}
    for side in sides:
        np.savez(PATH, **case | {"images": np.pad(case["images"], [(0, 0), *[(0, side - 64)] * 2], "wrap")})
        costs.append(command(PATH, [])[1:])
    check(f"169 images of {sides[1]} × {sides[1]}, in {costs[1][0]:.0f} s: memory, in GB", costs[1][1] / 1e9, 2)
    check("and the time for an area, over a small field's", costs[1][0] / costs[0][0] * (sides[0] / sides[1]) ** 2, 1.5)


if __name__ == "__main__":
    run(__doc__, errors, ptylab, large)
