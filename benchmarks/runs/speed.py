"""The cost of a strong object, of starting, and of a scan larger than the memory that it may use."""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, cases
from benchmarks.runs.common import check, command, run, seconds


def arguments(name):
    case = cache.case(name)
    return case["intensities"], case["probe"], pj.Scan(case["positions"], centered=case["centered"])


def fixed_seconds(name):
    y, probe, scan = arguments(name)
    return seconds(lambda: pj.reconstruct(y, probe, pj.Auto(fixed_probe=True), scan=scan), 2)


def strong():
    for kind in ("sparse", "dense"):
        check(f"`{kind}-strong` / `{kind}-weak`", fixed_seconds(f"{kind}-strong") / fixed_seconds(f"{kind}-weak"), 3)


def start():
    words = [sys.executable, "-m", "ptyjax", "--help"]
    check("`ptyjax --help`, in seconds", seconds(lambda: subprocess.run(words, capture_output=True).returncode), 0.3)


def write_scan(path, count):
    """Frames of 128 × 128 in 32-bit counts, at 4,096 places, which a longer scan visits again."""
    rng = np.random.default_rng(0)
    places, probe = cases.raster((64, 64), 6) + rng.integers(0, 5, (4096, 2)), cases.defocused_probe(128, 12.0)
    places -= places.min(axis=0)
    truth = cases.specimen(rng, places.max() + 128, 1.0)[: places[:, 0].max() + 128, : places[:, 1].max() + 128]
    probe *= 1e3 / np.linalg.norm(probe)
    with h5py.File(path, "w") as file:
        file.update(positions=np.resize(places, (count, 2)), probe=probe, truth=truth, periodic=False, centered=False)
        frames = file.create_dataset("intensities", (count, 128, 128), np.uint32)
        for first in range(0, 4096, 256):
            counts = rng.poisson(pj.measure(truth, probe, pj.Scan(places[first : first + 256]), frequencies=128))
            for at in range(first, count, 4096):
                frames[at : at + 256] = counts[: count - at].astype(np.uint32)


def streaming():
    with tempfile.TemporaryDirectory() as folder:
        path, times = Path(folder) / "scan.h5", []
        for count, repeats in ((6_554, 2), (65_540, 1)):
            write_scan(path, count)
            for _ in range(repeats):
                result, spent, memory = command(path, ["--fixed-probe"])
            times.append(spent)
            size = f"{path.stat().st_size / 1e9:.1f} GB in {spent:.0f} s"
            check(f"A scan of {size}: peak memory, in GB", memory / 1e9, 1.5)
            check("and its misfit / the noise", result.noise_ratio, 1.1)
    check("Ten times the frames: the time's factor", times[1] / times[0], 12)


if __name__ == "__main__":
    run(__doc__, strong, start, streaming)
