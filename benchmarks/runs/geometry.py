"""Reflection, several wavelengths and a deep crystal, with the flags that their users know."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.cases import cache, geometry_cases, instrument_cases, scoring
from benchmarks.runs.common import arrays, check, command, python_of, run

SEEDS = int(os.environ.get("PTYJAX_SEEDS", "5"))
_FOLDER = tempfile.TemporaryDirectory()
PATH = Path(_FOLDER.name) / "scan.npz"


def solved(case, flags=""):
    np.savez(PATH, **case)
    return command(PATH, (flags or case["flags"]).split())[:2]


def over_seeds(name, make, figures, limits):
    """All but the worst fifth of the seeds must meet each limit."""
    rows = []
    for seed in range(SEEDS):
        result, spent = solved(case := make(seed))
        rows.append([scoring.phase_error(case, arrays(result)), *figures(case, result), bool(result.status), spent])
    for (what, most), values in zip(
        (*limits.items(), ("not OK", 0), ("seconds", np.inf)), np.array(rows).T, strict=True
    ):
        check(f"`{name}`: {what}, of {values.round(4)}", np.quantile(values, 0.8, method="inverted_cdf"), most)


def maker(name):
    return lambda seed: geometry_cases.CASES[name](np.random.default_rng(seed))


def reflection():
    def of_angle(case, result):
        return [abs(np.degrees(result.incidence - case["true_incidence"]))]

    for name in ("grazing", "misjudged"):
        over_seeds(name, maker(name), of_angle, {"error": 0.02, "the angle's error in degrees": 0.3})


def wavelengths():
    def of_lines(case, result):
        pairs = zip(result.spectral_objects, case["true_spectrum"], strict=True)
        worst = max(scoring.compare(case, arrays(result), *pair)[0] for pair in pairs)
        return worst, abs(result.spectral_shares - case["true_shares"]).max()

    over_seeds("broadband", maker("broadband"), lambda *_: [], {"error": 0.018})
    over_seeds("harmonics", maker("harmonics"), of_lines, {"error": 0.06, "the worst line's": 0.12, "a share's": 0.05})


def deep():
    def of_depth(case, result):
        dopants = scoring.dopant_errors(case, arrays(result) | {"slice_spacing": result.slice_spacing})
        return abs(20 * result.slice_spacing / case["true_thickness"] - 1), 1e9 * np.sort(dopants)[3]

    limits = {"error": 0.09, "the thickness's": 0.2, "the fourth dopant's, in nm": 1.5}
    over_seeds("deep", lambda seed: cache.electron_case("deep", seed) | {"flags": "--slices 20"}, of_depth, limits)


def costs():
    """Second runs, over those of a like scan in transmission and at one wavelength."""
    rng = np.random.default_rng(0)
    facing = geometry_cases.reflection(rng, 0, 0, 2e-5)
    one_line = geometry_cases.coloured(rng, [47e-9], [1], instrument_cases.chip(rng, -2.0)[None], "--wavelength 47nm")
    for name, plain, most in (("grazing", facing, 1.5), ("harmonics", one_line, 3)):
        own, other = ([solved(case)[1] for _ in range(2)][1] for case in (maker(name)(0), plain))
        check(f"`{name}`: its {own:.1f} s, over a plain scan's", own / other, most)


def ptylab():
    """It starts from the probe that we found, which is more than a user would have."""
    python = python_of("PTYJAX_PTYLAB_PYTHON", "PtyLab")
    for name in ("grazing", "broadband", "harmonics"):
        case = maker(name)(0)
        result, spent = [solved(case) for _ in range(2)][1]
        middle = np.asarray(result.probe[len(result.probe) // 2])
        np.savez(PATH, **case, probe=middle * np.linalg.norm(result.probe) / np.linalg.norm(middle))
        lines = subprocess.check_output([python, "-m", "benchmarks.peers.peer_ptylab_geometry", PATH, name], text=True)
        theirs = json.loads(lines.splitlines()[-1])
        check(
            f"`{name}`: our error, over its {theirs['error']:.3f}",
            scoring.phase_error(case, arrays(result)) / theirs["error"],
            0.5,
        )
        check(f"and our command's {spent:.1f} s, over its solver's", spent / theirs["seconds"])


if __name__ == "__main__":
    run(__doc__, reflection, wavelengths, deep, costs, ptylab)
