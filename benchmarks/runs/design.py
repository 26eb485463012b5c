"""What gradients buy and what they cost: d = 64, δ = 8 and the Gaussian window, unless a row says otherwise."""

import functools

import jax
import numpy as np

import ptyjax as pj
from benchmarks.runs.common import check, program_bytes, run, seconds

WINDOW = pj.gaussian_window(8)
draw = functools.partial(pj.random_object, shape=64)
FRESH = jax.random.split(jax.random.key(99), (200, 2))


def trial(keys, window, solver, snr):
    """An object, and its reconstruction under the noise that the Gaussian window has at this SNR."""
    x = draw(keys[0])
    plain = pj.measure(x, WINDOW)
    y = pj.measure(x, window) + (pj.add_gaussian_noise(keys[1], plain, snr) - plain)
    return x, pj.reconstruct(y, window, solver)


@jax.jit
def fresh_error(window, solver, snr):
    x, results = jax.lax.map(lambda keys: trial(keys, window, solver, snr), FRESH)
    return jax.vmap(pj.relative_error)(results.object, x).mean()


def epsilon():
    for snr in (20, 40, 60):
        tuned = pj.tune_epsilon(WINDOW, draw, snr=snr).epsilon
        errors = [fresh_error(WINDOW, pj.SubspaceCompletion(e), snr) for e in [tuned, *np.logspace(-4, -1, 31)]]
        check(f"{snr} dB: error at the tuned ε = {tuned:.2g} / at the best of a grid", errors[0] / min(errors[1:]), 1.1)


def window():
    for name, solver, least in (("completion at ε = 0", pj.SubspaceCompletion(0.0), 20), ("default", pj.Auto(), 1.7)):
        designed = pj.design_window(WINDOW, draw, snr=40, objective=solver).window
        gain = fresh_error(WINDOW, solver, 40) / fresh_error(designed, solver, 40)
        check(f"40 dB, {name}: the Gaussian's error / the designed window's", gain, least=least)


def estimate():
    @jax.jit
    def ratio(keys, snr):
        x, result = trial(keys, WINDOW, pj.Auto(), snr)
        return pj.estimate_error(result) / pj.relative_error(result.object, x)

    for snr in (30, 50, 80):
        check(f"{snr} dB: estimated error / true error", np.mean([ratio(keys, snr) for keys in FRESH[:50]]), 1.4, 0.7)


def cost():
    x = pj.random_object(jax.random.key(0), 4096)
    noise = pj.add_gaussian_noise(jax.random.key(1), pj.measure(x, WINDOW), 60) - pj.measure(x, WINDOW)
    for solver in (pj.Auto(), pj.SubspaceCompletion(1e-3, smooth=True), pj.BlockPR(1e-3), pj.WirtingerFlow()):

        def error(window, x, noise, solver=solver):
            return pj.relative_error(pj.reconstruct(pj.measure(x, window) + noise, window, solver).object, x)

        functions = [jax.jit(error), jax.jit(jax.grad(error))]
        times = [seconds(functools.partial(function, WINDOW, x, noise)) for function in functions]
        sizes = [program_bytes(function, WINDOW, x, noise) for function in functions]
        check(f"d = 4,096, {type(solver).__name__}: a gradient's time / a reconstruction's", times[1] / times[0], 5)
        check(f"d = 4,096, {type(solver).__name__}: its memory", sizes[1] / sizes[0], 4)


if __name__ == "__main__":
    run(__doc__, epsilon, window, estimate, cost)
