"""The cost of a pass, of a strong object, of starting, and of a scan larger than the memory that it may use."""

import math
import subprocess
import sys
import tempfile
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
from ptyjax.fitting.estimate import misfit_and_gradient
from ptyjax.fitting.state import Job
from ptyjax.fitting.steps import _free
from ptyjax.machine import cores
from ptyjax.solvers.first_estimate import fresh_fits, prepare
from ptyjax.solvers.problem import pose


def arguments(name):
    case = cache.case(name)
    return case["intensities"], case["probe"], pj.Scan(case["positions"], centered=case["centered"])


def ready(y, probe, scan, **options):
    """A pass of the gradient from a flat start, and the frames that it runs over."""
    problem = pose(y, probe, scan).streamed()
    plan = pj.Auto(**options)._plan(problem, None)
    prepared = prepare(problem, plan)
    job = Job(prepared.frames, prepared.survey, prepared.setting, plan, lambda *_: None)
    fit = _free(job, fresh_fits(True, prepared)[0], [wish is True for wish in plan.wanted])
    return lambda: misfit_and_gradient(fit.estimate, fit.geometry, fit.likelihood, job.frames)


def bare_transforms(shape, pairs):
    """At their best: batches that stay in the cache, and a thread for each core."""
    waves = jnp.ones((max(2**17 // math.prod(shape[1:]), 1), *shape[1:]), "complex64")
    repeats = round(pairs * shape[0] / len(waves) / cores())
    bare = jax.jit(lambda w: jax.lax.fori_loop(0, repeats, lambda _, v: jnp.fft.ifft2(jnp.fft.fft2(v)), w))
    with ThreadPoolExecutor(cores()) as pool:
        return seconds(lambda: list(pool.map(lambda w: bare(w).block_until_ready(), [waves] * cores())), 7)


def one_pass(name, pairs):
    y, probe, scan = arguments(name)
    ours = seconds(ready(y, probe, scan, fixed_probe=pairs == 1), 15)
    check(
        f"`{name}`: a pass ({1e9 * ours / y.size:.1f} ns a pixel) / its bare FFTs",
        ours / bare_transforms(y.shape, pairs),
        2,
    )


def slices():
    case, times = cache.case("sparse-weak"), {}
    scan = pj.Scan(case["positions"], centered=case["centered"], pixel_size=2e-8, wavelength=1e-10)
    y = case["intensities"]
    for count in (2, 8, 20):
        times[count] = seconds(ready(y, case["probe"], scan, fixed_probe=True, slices=count))
    rate = 1e9 * times[8] / y.size / 15
    check(
        f"8 slices: a pass ({rate:.1f} ns a pixel and pair of FFTs) / its bare FFTs",
        times[8] / bare_transforms(y.shape, 15),
        2,
    )
    check("20 slices / 2 slices", times[20] / times[2], 14)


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
    run(__doc__, passes, slices, strong, start, streaming)
