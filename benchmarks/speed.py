"""The cost of a pass, of a strong object, of starting, and of a scan larger than the memory that it may use."""

import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cache
import cases
import h5py
import jax
import jax.numpy as jnp
import numpy as np
from common import check, command, run, seconds

import ptyjax as pj
from ptyjax.fitting.estimate import misfit_and_gradient, zero_gradient
from ptyjax.fitting.likelihood import Comparison, Likelihood
from ptyjax.machine import cores
from ptyjax.solvers.first_estimate import fresh_estimate, prepare
from ptyjax.solvers.problem import pose


def arguments(name):
    case = cache.case(name)
    return case["intensities"], case["probe"], pj.Scan(case["positions"], centered=case["centered"])


def one_pass(name, pairs):
    problem, stack = pose(*arguments(name)).sampled()
    prepared, plan = prepare(problem, 1, stack), pj.Auto(fixed_probe=pairs == 1)._plan(problem, None)
    (unknowns, geometry), frames = fresh_estimate(True, plan, prepared, 0), prepared.frames
    likelihood = Likelihood(jnp.int32(Comparison.AMPLITUDE), *jnp.array([3e-4, 0, np.inf]))
    zero, wall, busy = zero_gradient(unknowns), time.perf_counter, time.process_time
    ours = seconds(lambda: misfit_and_gradient(unknowns, geometry, likelihood, frames, zero), 15)
    began = wall(), busy()
    seconds(lambda: misfit_and_gradient(unknowns, geometry, likelihood, frames, zero), 15)
    used = (busy() - began[1]) / (wall() - began[0])

    # The bare transforms at their best: the same batches, staying in the cache, and a thread for each core.
    waves, repeats = jnp.ones((frames.batch, *problem.detector), "complex64"), pairs * frames.batches // cores()
    bare = jax.jit(lambda w: jax.lax.fori_loop(0, repeats, lambda _, v: jnp.fft.ifft2(jnp.fft.fft2(v)), w))
    with ThreadPoolExecutor(cores()) as pool:
        least = seconds(lambda: list(pool.map(lambda w: bare(w).block_until_ready(), [waves] * cores())), 15)
    check(f"`{name}`: a pass ({1e9 * ours / stack.size:.1f} ns a pixel) / its bare FFTs", ours / least, 2)
    check("and the share of the cores that it keeps busy", used / cores(), least=0.8)


def passes():
    one_pass("sparse-weak", 1)
    one_pass("dense-weak", 1)
    one_pass("siemens-star", 2)  # Fractional positions cost a second pair of transforms.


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
    run(__doc__, passes, strong, start, streaming)
