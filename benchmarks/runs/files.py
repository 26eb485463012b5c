"""A series of like scans, and a detector's file far larger than the memory that it may use."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import ptyjax as pj
from benchmarks.cases import cases, scoring
from benchmarks.cases import instrument_cases as model
from benchmarks.runs.common import arrays, check, command, run


def series():
    """Ten specimens under one beam. The first scan is timed with the compilation cache already filled."""
    with tempfile.TemporaryDirectory() as name:
        folder, beam, made = Path(name), model.zone_plate(np.random.default_rng(0)), []
        for n, rng in enumerate(map(np.random.default_rng, range(10))):
            places, layers = model.spiral(400, 6) + rng.normal(0, 0.3, (400, 2)), model.chip(rng, 2)[None]
            counts = model.counted(rng, model.expose(layers, lambda _: beam, places), 1e6)
            made.append(model.scan(counts, places, places, layers))
            np.savez(folder / f"{n}.npz", **made[-1])
        words = [sys.executable, "-m", "ptyjax", "reconstruct", "-q", "-o"]
        subprocess.run([*words, "warm", "0.npz", "1.npz"], cwd=folder, capture_output=True, check=True)
        said = subprocess.run(
            [*words, "out", *(f"{n}.npz" for n in range(10))], cwd=folder, capture_output=True, text=True
        )
        times = [float(line.split()[4]) for line in said.stdout.splitlines() if re.match(r"\d.npz +done", line)]
        errors = [
            scoring.phase_error(case, arrays(pj.load_result(folder / f"out/{n}.h5"))) for n, case in enumerate(made)
        ]
    check(f"The slowest later scan, over the first: {times} s", max(times[1:]) / times[0], 0.5)
    check(f"Their mean error, over the first's: {np.round(errors, 4)}", np.mean(errors[1:]) / errors[0], 1.1)


def raw():
    """An EMPAD's 65,536 frames, at the 4,096 places of a smaller scan."""
    rng = np.random.default_rng(0)
    places, probe = cases.raster((64, 64), 6) + rng.integers(0, 5, (4096, 2)), 1e3 * cases.defocused_probe(128, 12.0)
    truth, scan = cases.specimen(rng, 512, 1.0), {"centered": True}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        with (folder / "scan.raw").open("wb") as file:
            for some in places.reshape(-1, 256, 2):
                frames = rng.poisson(pj.measure(truth, probe, pj.Scan(some, **scan), frequencies=128))
                np.tile(np.pad(frames, [(0, 0), (0, 2), (0, 0)]).astype("<f4"), (16, 1, 1)).tofile(file)
        np.save(folder / "places.npy", np.tile(places.reshape(-1, 256, 2), (1, 16, 1)).reshape(-1, 2))
        np.save(folder / "probe.npy", probe)
        flags = f"--positions {folder}/places.npy --position-unit px --probe {folder}/probe.npy --fixed-probe"
        result, spent, memory = command(folder / "scan.raw", flags.split())
    check(f"A raw file of 4.4 GB in {spent:.0f} s: peak memory, in GB", memory / 1e9, 1.5)
    check("and its misfit / the noise", result.noise_ratio, 1.1)


if __name__ == "__main__":
    run(__doc__, series, raw)
