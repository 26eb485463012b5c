"""The open engine: a result's model, the gradient of `misfit`, `fit`, and `uncertainty`."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import ptyjax as pj
from benchmarks.cases import cases, scans
from benchmarks.runs.common import NO_TRIALS, check, run, seconds, skip

FIXED = pj.Auto(fixed_probe=True)
LEDS = dict(led_grid=(13, 13), led_pitch="8.128mm", led_height="98mm", na=0.13, magnification=4)
MEASURED = {
    scans.STAR: {},
    scans.NEAR_FIELD: dict(focus_distance="3.65mm"),
    scans.ELECTRONS: dict(voltage="300kV", semi_angle="1.03mrad", step="31.25A"),
    scans.FEW_FRAMES: dict(position_unit="m", pixel_size="8nm", crop=256),
    scans.BLOOD: {},
    scans.CELLS[0]: LEDS | dict(detector_pixel="6.5um", wavelength="505nm"),
}


def simulated(seed, side, window, dose, phase_range=3.0):
    """The truth, the probe in counts, the scan and the counts, on a raster with jitter."""
    rng = np.random.default_rng(seed)
    positions = cases.raster((side, side), window // 6) + rng.integers(0, 3, (side**2, 2))
    scan = pj.Scan(positions - positions.min(axis=0), centered=True)
    rows, columns = scan.object_shape((window, window))
    truth = cases.specimen(rng, max(rows, columns), phase_range)[:rows, :columns].astype(np.complex64)
    probe = cases.defocused_probe(window, 6.0 * window / 64)
    probe = (probe * dose**0.5 / np.linalg.norm(probe)).astype(np.complex64)
    return truth, probe, scan, rng.poisson(pj.Model(truth, probe, scan).frames()).astype(np.float32)


def phase_errors(x, truth, lit):
    ratio = np.asarray(x)[lit] * truth[lit].conj()
    return np.angle(ratio * ratio.sum().conj())


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def models():
    for name, options in MEASURED.items():
        try:
            data = pj.load(scans.find(name), **options)
        except scans.Unavailable as reason:
            skip(name, reason)
            continue
        result, counts = data.reconstruct(), np.asarray(data.intensities).clip(0)
        if data.scan.mask is not None:
            counts = np.where(data.scan.mask, np.nan, counts)
        residual = np.sqrt(np.nansum((np.sqrt(result.model.frames()) - np.sqrt(counts)) ** 2) / np.nansum(counts))
        check(f"`{name}`: the model's residual, over the result's", residual / result.residual, 1.02, 0.98)


def gradient():
    for side, window in ((24, 64), (20, 128)):
        truth, probe, scan, counts = simulated(0, side, window, 1e6)
        scan = pj.Scan(scan.positions + np.random.default_rng(0).uniform(0, 0.9, scan.positions.shape), centered=True)
        model, counts = jax.device_put((pj.Model(truth, probe, scan), counts))
        own = seconds(lambda: eqx.filter_jit(eqx.filter_grad(pj.misfit))(model, counts), 10)  # noqa: B023
        moments = []
        solver = pj.Auto(**NO_TRIALS | dict(refine_positions=True, background=False, frame_scale=False))

        def listen(now, moments=moments):
            moments.extend([time.perf_counter()] * (now.stage == "all frames"))

        pj.reconstruct(counts, probe, solver, scan=scan, progress=listen)
        name = f"{side**2} frames of {window} × {window}: the gradient's time, over a pass of the solver's L-BFGS"
        check(name, own / np.median(np.diff(moments)), 1.3)


def phase():
    """Most of either error is coarse, and differs between two good fits by a few per cent."""
    for seed, side, window, phase_range in ((0, 12, 32, 3.0), (1, 24, 64, 3.0), (2, 20, 64, 15.0), (3, 16, 128, 1.0)):
        truth, probe, scan, counts = simulated(seed, side, window, 1e5, phase_range)

        def own(truth=truth, probe=probe, scan=scan, counts=counts):
            def build(phase):
                return pj.Model(abs(truth) * jnp.exp(1j * phase), probe, scan)

            return pj.fit(build, jnp.zeros(truth.shape), counts)[0]

        def default(probe=probe, scan=scan, counts=counts):
            return pj.reconstruct(counts, probe, FIXED, scan=scan)

        result = default()
        lit = np.asarray(result.lit)
        errors = [rms(phase_errors(x, truth, lit)) for x in (np.exp(1j * own()), result.object)]
        name = f"{side**2} frames of {window} × {window}, {phase_range:g} rad"
        check(f"{name}: the error of `fit` of the phase, over the default solver's", errors[0] / errors[1], 1.1)
        check("and its time", seconds(own) / seconds(default), 1.5)


def uncertainty():
    for dose in (1e3, 1e5, 1e7):
        ratios = []
        for seed in range(5):
            truth, probe, scan, counts = simulated(seed, 20, 48, dose)
            result = pj.reconstruct(counts, probe, FIXED, scan=scan)
            lit = np.asarray(result.lit)
            ratios.append(
                rms(phase_errors(result.object, truth, lit) / np.asarray(pj.uncertainty(counts, result))[lit])
            )
        check(
            f"{dose:.0e} photons a frame: the real error over `uncertainty`, the least of five", min(ratios), least=0.7
        )
        check("and the greatest", max(ratios), 1.4)
        fit = seconds(lambda: pj.reconstruct(counts, probe, FIXED, scan=scan), 1)  # noqa: B023
        check("and its time, over a fit's", seconds(lambda: pj.uncertainty(counts, result), 1) / fit, 10)  # noqa: B023


if __name__ == "__main__":
    run(__doc__, models, gradient, phase, uncertainty)
