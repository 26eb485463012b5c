"""ptyjax beside CDTools and Pty-Chi, which get an environment of their own in benchmarks/.peers."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from common import PICTURES, SHARED, check, command, peak_bytes, run, shared
from matplotlib.figure import Figure

import ptyjax as pj

HERE = Path(__file__).resolve().parent
PYTHON = HERE / ".peers/bin/python"
cases = shared("cases")
# The scan, our model, the quality, the goals for the solver and the command, and the peers' flags and seconds.
RACES = {
    "sparse-weak": ("sparse-weak", {"fixed_probe": True}, 1.25 * 0.0080, (6, 3), "", "--method rpie", 40),
    "dense-weak": ("dense-weak", {"fixed_probe": True}, 1.25 * 0.0113, (15, 6), "", "--method rpie --batch 64", 200),
    "sparse-strong": ("sparse-strong", {"fixed_probe": True}, 1.5 * 0.0129, None, "", "--method rpie", 20),
    "star": ("siemens-star", {}, 0.095, (5, 2), "--adam 0.01 --background", None, 60),
    "star, 3 modes": ("siemens-star", {"modes": 3}, 0.092, (3, 2), "--adam 0.005 --background", None, 150),
    "star, no background": ("siemens-star", {"background": False}, 0.110, (5, 2), "--adam 0.01", "--batch 16", 60),
}
PTYCHI_SECONDS = 25


def install():
    pip = [PYTHON, "-m", "pip", "install", "--quiet"]
    subprocess.run([sys.executable, "-m", "venv", HERE / ".peers"], check=True)
    needs = "torch==2.13.0 cdtools-py==0.3.2 pandas pydantic scikit-image scikit-learn tqdm"
    subprocess.run([*pip, *needs.split()], check=True)
    subprocess.run([*pip, "--no-deps", "ptychi==2.2.0"], check=True)


def flags_of(model):
    words = {"fixed_probe": "--fixed-probe", "background": "--no-background", "modes": f"--modes {model.get('modes')}"}
    return " ".join(words[name] for name in model).split()


def peer(script, path, most, flags, quality):
    """Run until the quality is reached, or the time is up."""
    began, curve, memory = time.perf_counter(), [], 0
    words = [PYTHON, script, path, str(most), *flags]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        for line in process.stdout:
            curve += [list(json.loads(line).values())] if line.startswith("{") else []
            memory = max(memory, peak_bytes(process))
            if curve and curve[-1][1] <= quality:
                process.kill()
                break
    if not curve:
        sys.exit(f"{script.name} gave no result. Run it alone to see why: {' '.join(map(str, words))}")
    return {"curve": curve, "solver": curve[-1][0], "process": time.perf_counter() - began, "memory": memory}


def ours(case, path, model):
    """The whole fit is timed. Its curve comes from another run, with the clock stopped for scoring."""
    data, solver, times = pj.load(path), pj.Auto(**model), []
    jax.clear_caches()
    for _ in range(3):
        began = time.perf_counter()
        result = jax.block_until_ready(data.reconstruct(solver))
        times.append(time.perf_counter() - began)
    lit = "truth" in case and cases.illuminated(case["probe"], case["positions"], case["truth"].shape)

    def score(found):
        if "truth" in case:
            return cases.relative_error(found.object, case["truth"], lit)
        parts = ("object", "probe", "positions", "background", "frame_scale")
        return cases.residual(case, {k: np.asarray(v) for k in parts if (v := getattr(found, k)) is not None})

    curve, began = [], time.perf_counter()

    def note(now):
        nonlocal began
        if now.passes % 3 == 1:
            paused = time.perf_counter()
            curve.append([paused - began, score(now.snapshot())])
            began += time.perf_counter() - paused

    data.reconstruct(solver, progress=note)
    curve.append([time.perf_counter() - began, score(result)])
    for _ in range(2):  # The first run fills the compilation cache.
        process, memory = command(path, flags_of(model), os.environ | {"XDG_CACHE_HOME": str(path.parent)})[1:]
    solving = min(times[1:])
    return {"curve": curve, "solver": solving, "compile": times[0] - solving, "process": process, "memory": memory}


def race(name, folder):
    scan, model, quality, goals, cdtools, ptychi, most = RACES[name]
    case, path = cases.CASES[scan](np.random.default_rng(0)), folder / f"{scan}.npz"
    np.savez(path, **case)
    same = [word for word in flags_of(model) if word != "--no-background"]
    runs = {"ptyjax": ours(case, path, model)}
    runs["CDTools"] = peer(SHARED / "peer_cdtools.py", path, most, same + cdtools.split(), quality)
    if ptychi:  # It has no background in its model.
        runs["Pty-Chi"] = peer(HERE / "peer_ptychi.py", path, PTYCHI_SECONDS, same + ptychi.split(), quality)
    check(f"{name}: our error or residual", runs["ptyjax"]["curve"][-1][1], quality)
    check(f"{name}: seconds to compile", runs["ptyjax"]["compile"], 10)
    if goals:  # If CDTools falls short of the quality, these are lower bounds.
        for part, goal in zip(("solver", "process"), goals, strict=True):
            check(f"{name}: CDTools' solver / our {part}", runs["CDTools"]["solver"] / runs["ptyjax"][part], least=goal)
    return runs


def races():
    if not PYTHON.exists():
        install()
    figure, rows = Figure(figsize=(12, 6.5), layout="constrained"), []
    with tempfile.TemporaryDirectory() as folder:
        for axes, name in zip(figure.subplots(2, 3).flat, RACES, strict=True):
            for package, found in race(name, Path(folder)).items():
                axes.loglog(*np.transpose(found["curve"]), ".-", label=package)
                reached = next((f"{t:.1f}" for t, score in found["curve"] if score <= RACES[name][2]), "never")
                figures = (f"{found[part]:.1f}" if part in found else "" for part in ("solver", "compile", "process"))
                last, memory = f"{found['curve'][-1][1]:.4f}", f"{found['memory'] / 1e9:.2f}"
                cells = (name, package, last, reached, *figures, memory)
                rows.append(f"| {' | '.join(cells)} |")
            axes.axhline(RACES[name][2], color="gray", linestyle=":", label="the quality asked for")
            axes.set(title=name, xlabel="solver seconds", ylabel="residual" if "star" in name else "error")
    figure.axes[0].legend()
    figure.savefig(PICTURES / "peers.png", dpi=80)
    print("\n| case | package | score | s to quality | s solving | s compiling | s in all | peak GB |")
    print("|---" * 8 + "|", *rows, sep="\n")


if __name__ == "__main__":
    run(__doc__, races)
