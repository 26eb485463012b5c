"""The cost of each command and solver, of a strong object, of starting, and of a scan that must stream."""

import functools
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import jax
import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, cases
from benchmarks.runs.common import check, command, measured, run, seconds, with_cache_in
from benchmarks.runs.releases import small_case


def arguments(name):
    case = cache.case(name)
    return case["intensities"], case["probe"], pj.Scan(case["positions"], centered=case["centered"])


def fixed_seconds(name):
    y, probe, scan = arguments(name)
    return seconds(lambda: pj.reconstruct(y, probe, pj.Auto(fixed_probe=True), scan=scan), 2)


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
    run(__doc__, verbs, solvers, strong, start, streaming)
