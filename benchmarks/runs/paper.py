"""Redraw the paper's three figures and its Table 1, with 100 trials a point, into docs/pictures."""

import functools

import jax
import numpy as np
from matplotlib.figure import Figure

import ptyjax as pj
from benchmarks.runs.common import PICTURES

TRIALS = 100
SNRS = (20, 30, 40, 50, 60, 70, 80)
WINDOWS = {"Gaussian": pj.gaussian_window(8, 0.3), "exponential": pj.exponential_window(8, 1.0)}
SOLVERS = {
    "BlockPR": pj.BlockPR(),
    "SC 0": pj.SubspaceCompletion(0.0),
    **{f"SC 10^{power:g}": pj.SubspaceCompletion(10.0**power) for power in (-4, -3, -2.5, -2, -1)},
    "WF, plain": pj.WirtingerFlow("plain", steps=2500),
    "WF, L-BFGS": pj.WirtingerFlow(),
    "default": pj.Auto(),
}
THRESHOLDS = [name for name in SOLVERS if name.startswith("SC 10")]
ADDED = ["WF, plain", "WF, L-BFGS", "default", "bound"]
STYLES = {"WF, plain": "^:C7", "WF, L-BFGS": "v:C8", "default": "o-k", "bound": "--r"}
FIGURES = {
    "paper-1": [("Gaussian", d, ["BlockPR", "SC 0"]) for d in (64, 63)],
    "paper-2": [("Gaussian", d, THRESHOLDS) for d in (64, 256)],
    "paper-3": [("exponential", 64, ["BlockPR", "SC 10^-2.5"])],
}


@jax.jit
def mean_error(x, window, solver, snr):
    def trial(item):
        x, key = item
        y = pj.add_gaussian_noise(key, pj.measure(x, window), snr)
        return pj.relative_error(pj.reconstruct(y, window, solver).object, x)

    return jax.lax.map(trial, (x, jax.random.split(jax.random.key(1), TRIALS))).mean()


@functools.cache
def curve(window, d, name):
    x, window = pj.random_object(jax.random.key(0), (TRIALS, d)), WINDOWS[window]
    if name == "bound":
        return np.mean([pj.cramer_rao(one, window, snr=0) for one in x]) * 10 ** (-np.array(SNRS) / 20)
    return np.array([mean_error(x, window, SOLVERS[name], snr) for snr in SNRS])


def main():
    values = np.asarray(pj.singular_values(WINDOWS["Gaussian"], 64))
    print(
        "Table 1:", len(values), np.sum(values == 0), *np.histogram(values, 10.0 ** np.r_[-4, -3, -2.5, -2, -1, 1])[0]
    )
    for file, panels in FIGURES.items():
        figure = Figure(figsize=(1.6 + 4.2 * len(panels), 3.8), layout="constrained")
        for axes, (window, d, names) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
            print(f"\n{window} window, d = {d}, at {SNRS} dB")
            for name in names + ADDED:
                axes.semilogy(SNRS, curve(window, d, name), STYLES.get(name, ".-"), label=name, markersize=4)
                print(f"{name:<12}", *(f"{error:9.2g}" for error in curve(window, d, name)), flush=True)
            axes.set(title=f"{window} window, d = {d}", xlabel="SNR (dB)", ylabel="mean error")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
        figure.savefig(PICTURES / f"{file}.png", dpi=90)


if __name__ == "__main__":
    main()
