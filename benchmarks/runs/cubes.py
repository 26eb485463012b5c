"""The paper's method, the comparison and gradients, on cubes."""

import functools
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, scans
from benchmarks.runs.common import check, measured, run, seconds, with_cache_in
from benchmarks.runs.real_scans import STEM
from benchmarks.runs.releases import release


def cube():
    return pj.load(scans.find(scans.ELECTRONS), voltage="300kV", semi_angle="1.03mrad", step="31.25A")


def residuals():
    for solver in (pj.SubspaceCompletion(), pj.WirtingerFlow(steps=150)):
        check(f"The measured cube by {type(solver).__name__}: residual", cube().reconstruct(solver).residual, 0.175)


def compare():
    """A first run of each, from an empty cache."""
    times = []
    for python in (sys.executable, release()):
        with tempfile.TemporaryDirectory() as folder:
            words = [python, "-Pm", "ptyjax", "compare", scans.find(scans.ELECTRONS), "-o", Path(folder) / "c.png"]
            times.append(measured([*words, *STEM.split()], with_cache_in(folder))[0])
    check(f"`ptyjax compare` on the measured cube, {times[0]:.0f} s, over the release's", times[0] / times[1], 0.35)


@functools.cache
def change():
    """Of the object, as a function of ln ε and a defocus."""
    data = cube()
    first, squared = data.reconstruct(pj.SubspaceCompletion(0.1)), np.add.outer(*[np.fft.fftfreq(64) ** 2] * 2)

    def changed(values, frames):
        probe = jnp.fft.ifft2(np.fft.fft2(data.probe) * jnp.exp(100j * values[1] * squared))
        result = pj.reconstruct(frames, probe, pj.SubspaceCompletion(0.05 * jnp.exp(values[0])), scan=data.scan)
        return pj.relative_error(result.object, first.object, first.lit)

    return changed, np.array([0, 0.3], "f4"), data.intensities


def gradients():
    changed, at, frames = change()
    value, slope = jax.jit(changed), jax.jit(jax.grad(changed))
    times = [seconds(functools.partial(f, at, frames), 1) for f in (value, slope)]
    check(f"The gradient's time, over the value's {times[0]:.1f} s", times[1] / times[0], 4)
    differences = (
        np.array([value(at + step, frames) - value(at - step, frames) for step in 0.03 * np.eye(2, dtype="f4")]) / 0.06
    )
    check("Its worst error against finite differences", np.abs(slope(at, frames) / differences - 1).max(), 0.02)
    code = "from benchmarks.runs.cubes import *; f, *given = change(); print(jax.jit({})(*given))"
    peaks = [measured([sys.executable, "-c", code.format(f)])[1] for f in ("f", "jax.grad(f)")]
    check(f"Its process's memory, over the value's {peaks[0] / 1e9:.1f} GB", peaks[1] / peaks[0], 2)


def tuning():
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "cube.npz", **cache.electron_case("in-focus"))
        data = pj.load(Path(folder) / "cube.npz")
    x = np.asarray(data.reconstruct(pj.SubspaceCompletion()).object)
    given = dict(dose=1.0, scan=data.scan, frequencies=data.probe.shape)
    design = pj.tune_epsilon(data.probe, np.stack([x, x[::-1], x[:, ::-1], x[::-1, ::-1]]), **given)
    y = pj.add_poisson_noise(jax.random.key(1), pj.measure(x, data.probe, data.scan, frequencies=data.probe.shape), 1.0)

    def error(epsilon):
        result = pj.reconstruct(y, data.probe, pj.SubspaceCompletion(epsilon), scan=data.scan)
        return float(pj.relative_error(result.object, x, result.lit))

    best = min(map(error, np.geomspace(0.01, 0.4, 9)))
    check(
        f"`in-focus`: the error at the tuned ε, {design.epsilon:.3f}, over a grid's best",
        error(design.epsilon) / best,
        1.05,
    )
    check(
        "and the peak memory, in GB", int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e6, 3
    )


def blind():
    rng = np.random.default_rng(0)
    scan = pj.Scan(3 * np.indices((12, 13)).reshape(2, -1).T + rng.integers(0, 3, (156, 2)), centered=True)
    off = dict.fromkeys(("background", "frame_scale", "refine_positions", "motion", "blur", "varying_probe"), False)
    with jax.enable_x64():
        x = pj.random_specimen(jax.random.key(0), scan.object_shape((32, 32)), 1.0).astype(complex)[16:-16, 16:-16]
        whole, noise = jnp.pad(x / abs(x).mean(), 16, "reflect"), rng.normal(size=(156, 32, 32))

        def error(defocus):
            probe = 1e3 * pj.focused_probe(32, 1e-10, pj.electron_wavelength(200e3), 5e-3, 1e-9 * defocus)
            y = pj.measure(whole, probe, scan, frequencies=32)
            y = y + jnp.sqrt(y + 1e-3) * noise
            found = pj.reconstruct(y, probe, pj.Auto(modes=1, **off), scan=scan).object[16:-16, 16:-16]
            return jnp.diff(jnp.angle(found * x.conj()), axis=0).std()

        wanted, slope = (error(101.0) - error(99.0)) / 2, jax.grad(error)
        check(f"A blind fit's gradient, over the finite difference {wanted:.3g}", slope(100.0) / wanted, 1.05, 0.95)
        times = [seconds(functools.partial(f, 100.0), 1) for f in (error, slope)]
        check(f"and its time, over the fit's {times[0]:.0f} s", times[1] / times[0], 3)


if __name__ == "__main__":
    run(__doc__, residuals, compare, gradients, tuning, blind)
