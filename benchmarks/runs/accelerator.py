"""Run this first on a new device: its answers beside the CPU's, and the time of a pass. It needs no measured data.

On a machine with a CPU alone, the kernel and XLA are the two that are compared.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ptyjax as pj
from benchmarks.cases import cases, mishap_cases, scoring
from benchmarks.runs.common import NO_TRIALS, arrays, check, run
from ptyjax.model.kernel_check import back_end

# The side of the raster, that of a frame, slices and modes. An accelerator has the size of PtyRAD's published pass.
ACCELERATOR_PASS = (128, 128, 6, 6)
CPU_PASS = (24, 64, 3, 2)
TIMED_PASSES = 4


def answers():
    """What the default device makes of inputs that NumPy has drawn."""
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(24, 24)) + 1j * rng.normal(size=(24, 24))).astype("complex64")
    window = np.asarray(pj.gaussian_window((4, 4)))
    y = pj.measure(x, window)
    noisy = y + 1e-3 * float(y.mean()) * rng.normal(size=y.shape).astype("float32")
    inverse = pj.invert(noisy, window, 1e-3)
    band = pj.complete(inverse)

    def error(epsilon, sigma):
        own = pj.gaussian_window((4, 4), sigma)
        solver = pj.SubspaceCompletion(epsilon, smooth=True)
        return pj.relative_error(pj.reconstruct(pj.measure(x, own) + (noisy - y), own, solver).object, x)

    case = mishap_cases.scan(rng)
    result = pj.reconstruct(case["intensities"], None, scan=pj.Scan(case["positions"], centered=True))
    truth = dict(truth=np.angle(case["truth"])[None], true_positions=case["positions"] + 16, true_pixel=1)
    found = {
        "the frames": y,
        "the inverse": jax.tree.leaves(inverse.band)[0],
        "the completed band": jax.tree.leaves(band)[0],
        "the stages' object": pj.magnitudes(band) * pj.synchronize(band),
        "the gradient in ε and the window's width": jnp.log(abs(jnp.stack(jax.grad(error, (0, 1))(1e-2, 0.3)))),
        "the default solver's residual": result.residual,
    }
    found = {name: np.asarray(values) for name, values in found.items()}
    return found, scoring.phase_error(truth, arrays(result)), int(result.status)


def answers_of_the_cpu():
    """From another process, which has no accelerator and no kernel."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "answers"
        code = f"import pickle, {__spec__.name} as a; open({str(path)!r}, 'wb').write(pickle.dumps(a.answers()))"
        subprocess.run(
            [sys.executable, "-c", code], env=os.environ | dict(JAX_PLATFORMS="cpu", PTYJAX_KERNEL="0"), check=True
        )
        return pickle.loads(path.read_bytes())


def agreement():
    print(f"| the device | {jax.devices()[0].device_kind}: {back_end()}, JAX {jax.__version__} | |")
    (own, error, status), (expected, cpus_error, _) = answers(), answers_of_the_cpu()
    for name, most in zip(own, (1e-5, 1e-3, 1e-3, 1e-3, 1e-2, 2e-2), strict=True):
        distance = np.linalg.norm(own[name] - expected[name]) / np.linalg.norm(expected[name])
        check(f"{name.capitalize()}: the relative distance from the CPU's", distance, most)
    check(f"The default solver's phase error, over the CPU's {cpus_error:.4f}", error / cpus_error, 1.2)
    check("and its status", status, 0)


class Enough(Exception):
    pass


def one_pass():
    side, pixels, slices, modes = CPU_PASS if jax.default_backend() == "cpu" else ACCELERATOR_PASS
    rng = np.random.default_rng(0)
    probe = cases.defocused_probe(pixels, 4.0)
    positions = cases.raster((side, side), 3) + rng.uniform(0, 1, (side**2, 2))
    mean = 1e6 * np.abs(np.fft.fft2(probe, norm="ortho")) ** 2
    counts = np.resize(rng.poisson(mean, (64, pixels, pixels)).astype("float32"), (side**2, pixels, pixels))
    probes = probe * 0.5 ** np.arange(modes)[:, None, None] * np.exp(0.3j * rng.normal(size=(modes, pixels, pixels)))
    scan = pj.Scan(positions, pixel_size=2e-11, wavelength=2e-12)
    moments = []

    def listen(now):
        moments.append(time.perf_counter() if now.stage == "small batches" else np.nan)
        if np.isfinite(moments).sum() > TIMED_PASSES + 1:
            raise Enough

    solver = pj.Auto(**NO_TRIALS | dict(modes=modes, slices=slices), thickness=slices * 1e-9)
    try:
        pj.reconstruct(counts, probes, solver, scan=scan, progress=listen)
    except Enough:
        size = f"{side**2:,} frames of {pixels} × {pixels}, with {slices} slices and {modes} modes"
        check(f"The seconds of a pass over {size}", np.nanmin(np.diff(moments)))
    else:
        raise RuntimeError("the fit ended before its passes could be timed")


if __name__ == "__main__":
    run(__doc__, agreement, one_pass)
