"""The default solver against the noise limit in the paper's setting, in single precision."""

import jax
import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, cases
from benchmarks.runs.common import check, run

GAUSSIAN = cases.gaussian_window(8)
TRIALS = 100


def draw(rng, objects, window, snr, frequencies=15):
    """Noisy full scans of some objects, and the noise variance of each."""
    shape, detector = objects.shape[1:], (frequencies,) * window.ndim
    clean = [abs(cases.far_field(x, window, cases.raster(shape), detector)) ** 2 for x in objects]
    noisy, variances = zip(*(cases.add_gaussian_noise(rng, y, snr) for y in clean), strict=True)
    return np.reshape(noisy, objects.shape + detector).astype("float32"), np.array(variances)


@jax.jit
def errors(x, y, window, solver=None):
    return jax.vmap(lambda x, y: pj.relative_error(pj.reconstruct(y, window, solver).object, x))(x, y)


def bound():
    rng = np.random.default_rng(0)
    windows = {
        "Gaussian": GAUSSIAN,
        "box": np.ones(8),
        "Hann": np.hanning(10)[1:-1],
        "random complex": cases.white_object(rng, 8),
        "exponential": cases.exponential_window(8),
    }
    for d, lowest in ((64, 20), (256, 30)):
        x = cases.white_object(rng, (TRIALS, d))
        for name, window in windows.items():
            # The bound goes as the noise's deviation. More frequencies hold the same lags, and change it by √K.
            unit = np.array([cases.cramer_rao(one, window, cases.raster((d,)), [15], 1.0) for one in x[:25]])
            ratios = []
            for frequencies in (15, d):
                for snr in [s for s in (20, 30, 40, 60, 80) if s >= (40 if name == "exponential" else lowest)]:
                    y, variances = draw(rng, x, window, snr, frequencies)
                    limit = np.mean(unit * np.sqrt(variances[:25] * frequencies / 15))
                    ratios.append(errors(x, y, window).mean() / limit)
            check(f"d = {d}, {name}: the worst mean error / bound", max(ratios), 1.1)
    check("d = 256, 20 dB: mean error", errors(x, draw(rng, x, GAUSSIAN, 20)[0], GAUSSIAN).mean(), 0.2)


def solve(case, solver=None):
    y = case["intensities"].reshape(case["truth"].shape + case["intensities"].shape[1:]).astype("float32")
    return pj.reconstruct(y, case["probe"], solver).object


def floors():
    for name, most in (("line-4096", 1.2), ("line-65536", 1.5), ("torus-64", 1.1)):
        case = cache.case(name)
        limit = cache.noise_floor(case)
        check(f"`{name}`: error / floor", cases.relative_error(solve(case), case["truth"]) / limit, most)
    for phase_range in (1, 25):
        rng = np.random.default_rng(0)
        truth = cases.specimen(rng, 64, phase_range)
        (y,), (variance,) = draw(rng, truth[None], case["probe"], 40)
        case |= dict(truth=truth, intensities=y.reshape(-1, 15, 15), true_noise_variance=variance)
        ratio = cases.relative_error(solve(case), truth) / cache.noise_floor(case, 600)
        check(f"`torus-64`, a specimen of {phase_range} rad: error / floor", ratio, 1.25)


def completion():
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        for shape, size, epsilon, count in (((64,), (8,), 10**-1.5, 20), ((32, 32), (6, 6), 0.0, 3)):
            x, window = cases.white_object(rng, (count, *shape)), pj.gaussian_window(size)
            y = np.stack([pj.measure(one, window) for one in x])
            worst = errors(x, y, window, pj.SubspaceCompletion(epsilon, general=True)).max()
            check(f"General completion, no noise, {shape}, ε = {epsilon:.2g}: the worst error", worst, 1e-5)


def threshold():
    rng = np.random.default_rng(0)
    x = cases.white_object(rng, (40, 64))
    for snr in (20, 40, 60, 80):
        y, _ = draw(rng, x, GAUSSIAN, snr)
        grid = np.array([errors(x, y, GAUSSIAN, pj.SubspaceCompletion(e)) for e in [0, *np.logspace(-4, -0.7, 100)]])
        ratio = errors(x, y, GAUSSIAN, pj.SubspaceCompletion()).mean() / grid.min(axis=0).mean()
        check(f"{snr} dB: error at the chosen ε / at each trial's best of 100", ratio, 1.25)


if __name__ == "__main__":
    run(__doc__, bound, floors, completion, threshold)
