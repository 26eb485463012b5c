"""A pass and the default command, beside the release 52a156e, in the Python that PTYJAX_RELEASE_PYTHON names."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.fft

from benchmarks.cases import cache, cases, scans
from benchmarks.runs.common import check, command, python_of, run, seconds, series_seconds, with_cache_in
from benchmarks.runs.real_scans import STEM, on_positions
from benchmarks.runs.tomography import case as tomography_case

# Frames, rows, columns, modes and slices.
PASSES = [(600, 128, 128, 1, 1), (1500, 64, 64, 3, 1), (600, 96, 120, 1, 1), (300, 96, 96, 1, 8)]


def release():
    return python_of("PTYJAX_RELEASE_PYTHON", "the release")


def one_pass(python, *sizes):
    script = Path(__file__).parents[1] / "peers" / "one_pass.py"
    return float(subprocess.check_output([python, script, *map(str, sizes)]))


def bare_transforms(count, rows, columns, modes, slices):
    """Those of a pass with fractional positions, by SciPy on one core, in batches that stay in the cache."""
    waves = np.ones((max(2**15 // (rows * columns), 1), rows, columns), np.complex64)
    pair = seconds(lambda: scipy.fft.ifft2(scipy.fft.fft2(waves, overwrite_x=True), overwrite_x=True).size, 200)
    return pair / len(waves) * count * modes * 2 * slices


def passes():
    for sizes in PASSES:
        ours, alone = one_pass(sys.executable, *sizes), one_pass(sys.executable, *sizes, 1)
        check(f"{sizes}: our pass of {ours:.3f} s, over the release's", ours / one_pass(release(), *sizes), 0.85)
        check("and the same on one core", alone / one_pass(release(), *sizes, 1), 0.6)
        check("and one core's time, over that of all", alone / ours, least=1.7)
        check("and one core's time, over that of SciPy's bare transforms", alone / bare_transforms(*sizes))


def runs(path, flags, python=sys.executable, count=2):
    """The seconds of each run from an empty cache, their peak bytes, and the programs that they left there."""
    with tempfile.TemporaryDirectory() as folder:
        costs = [command(path, flags.split(), with_cache_in(folder), python)[1:] for _ in range(count)]
        programs = sum(path.name.endswith(("-cache", ".program")) for path in Path(folder).rglob("*"))
        return *(spent for spent, _ in costs), max(memory for _, memory in costs), programs


def small_case(rng, counts, side=32):
    return on_positions(rng, cases.raster(counts, 4) + rng.integers(0, 3, (np.prod(counts), 2)), side, 3.0, 1.0)


def first_runs():
    with tempfile.TemporaryDirectory() as folder:
        fly, small = Path(folder) / "fly.npz", Path(folder) / "small.npz"
        np.savez(fly, **cache.instrument_case("fly-scan"))
        np.savez(small, **small_case(np.random.default_rng(0), (11, 14)))
        for name, path, flags in (
            ("154 frames of 32 × 32", small, ""),
            ("`fly-scan`", fly, ""),
            ("The star", scans.find(scans.STAR), ""),
            ("The blood smear", scans.find(scans.BLOOD), ""),
            ("The measured cube", scans.find(scans.ELECTRONS), STEM),
        ):
            (first, second, memory, programs), theirs = runs(path, flags), runs(path, flags, release())
            check(f"{name}: a first run of {first:.1f} s, over the release's", first / theirs[0], 0.8)
            check(f"and a second of {second:.1f} s", second / theirs[1], 0.7)
            check(f"and their peak of {memory / 1e9:.2f} GB", memory / theirs[2], 1.05)
            check("and its programs", programs, 35)


def series():
    files = tomography_case("pillar")[0][:16]
    times = [series_seconds(python, "reconstruct", files, 3) for python in (sys.executable, release())]
    check(f"A series of 16 scans in {times[0]:.1f} s, over the release's", times[0] / times[1], 0.4)


def growth():
    with tempfile.TemporaryDirectory() as folder:
        path, times = Path(folder) / "scan.npz", []
        for counts in ((30, 30), (95, 95)):
            np.savez(path, **small_case(np.random.default_rng(0), counts, 64))
            times.append(runs(path, "")[1])
    check(f"Ten times the frames, over ten times the area: the time, over {times[0]:.1f} s", times[1] / times[0], 11)


if __name__ == "__main__":
    run(__doc__, passes, first_runs, series, growth)
