"""ptyjax beside CDTools and Pty-Chi.

The peers run in the Python that PTYJAX_PEERS_PYTHON names, or else are installed in benchmarks/.peers. When every race
was run with every package, their curves are drawn in benchmarks/.cache/peers.png.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import ptyjax as pj
from benchmarks.cases import cache, cases
from benchmarks.runs.common import NO_TRIALS, check, command, finish, parse, peak_bytes, tabulate

OWN = Path(__file__).resolve().parents[1] / ".peers"
PYTHON = os.environ.get("PTYJAX_PEERS_PYTHON") or OWN / "bin/python"
# The scan, our model, the quality, the least leads over CDTools of our solver and our command, CDTools' flags,
# Pty-Chi's flags, and CDTools' seconds.
RACES = {
    "sparse-weak": ("sparse-weak", {"fixed_probe": True}, 1.25 * 0.0080, (6, 3), "", "--method rpie", 40),
    "dense-weak": ("dense-weak", {"fixed_probe": True}, 1.25 * 0.0113, (15, 6), "", "--method rpie --batch 64", 200),
    "sparse-strong": ("sparse-strong", {"fixed_probe": True}, 1.5 * 0.0129, None, "", "--method rpie", 20),
    "star": ("siemens-star", {}, 0.095, (10, 2), "--adam 0.01 --background", None, 60),
    "star-3-modes": ("siemens-star", {"modes": 3}, 0.092, (8, 3), "--adam 0.005 --background", None, 150),
    "star-no-background": ("siemens-star", {"background": False}, 0.110, (5, 2), "--adam 0.01", "--batch 16", 60),
}
PTYCHI_SECONDS = 25


def install(with_ptychi):
    """Fill our own environment. pip does nothing for what is already there, and completes a broken-off install."""
    pip = [PYTHON, "-m", "pip", "install", "--quiet"]
    subprocess.run([sys.executable, "-m", "venv", OWN], check=True)
    subprocess.run([*pip, "torch==2.13.0", "cdtools-py==0.3.2"], check=True)
    if with_ptychi:
        subprocess.run([*pip, *"pandas pydantic scikit-image scikit-learn tqdm".split()], check=True)
        subprocess.run([*pip, "--no-deps", "ptychi==2.2.0"], check=True)


def flags_of(model):
    words = {"fixed_probe": "--fixed-probe", "background": "--no-background", "modes": f"--modes {model.get('modes')}"}
    return " ".join(words[name] for name in model).split()


def peer(script, path, most, flags, quality):
    """Run until the quality is reached, or the time is up."""
    began, curve, memory = time.perf_counter(), [], 0
    words = [PYTHON, "-m", f"benchmarks.peers.peer_{script}", path, str(most), *flags]
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        for line in process.stdout:
            curve += [list(json.loads(line).values())] if line.startswith("{") else []
            memory = max(memory, peak_bytes(process))
            if curve and curve[-1][1] <= quality:
                process.kill()
                break
    if not curve:
        sys.exit(f"{script} gave no result. Run it alone to see why: {' '.join(map(str, words))}")
    return {"curve": curve, "solver": curve[-1][0], "process": time.perf_counter() - began, "memory": memory}


def ours(case, path, model):
    """The solver has the peers' model, with no trials, and the command its defaults.

    The curve comes from another run, with the clock stopped for scoring.
    """
    data, solver, times = pj.load(path), pj.Auto(**NO_TRIALS | model), []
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


def race(name, folder, with_ptychi):
    scan, model, quality, leads, cdtools, ptychi, most = RACES[name]
    case, path = cache.case(scan), folder / f"{scan}.npz"
    np.savez(path, **case)
    same = [word for word in flags_of(model) if word != "--no-background"]
    runs = {"ptyjax": ours(case, path, model)}
    runs["CDTools"] = peer("cdtools", path, most, same + cdtools.split(), quality)
    if ptychi and with_ptychi:  # It has no background in its model.
        runs["Pty-Chi"] = peer("ptychi", path, PTYCHI_SECONDS, same + ptychi.split(), quality)
    check(f"{name}: our error or residual", runs["ptyjax"]["curve"][-1][1], quality)
    check(f"{name}: seconds to compile", runs["ptyjax"]["compile"], 10)
    if leads:  # If CDTools falls short of the quality, these are lower bounds.
        for part, lead in zip(("solver", "process"), leads, strict=True):
            check(f"{name}: CDTools' solver / our {part}", runs["CDTools"]["solver"] / runs["ptyjax"][part], least=lead)
    return runs


def draw(races):
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    for axes, (name, runs) in zip(figure.subplots(2, 3).flat, races.items(), strict=True):
        for package, found in runs.items():
            axes.loglog(*np.transpose(found["curve"]), ".-", label=package)
        axes.axhline(RACES[name][2], color="gray", linestyle=":", label="the quality asked for")
        axes.set(title=name, xlabel="solver seconds", ylabel="residual" if "star" in name else "error")
    figure.axes[0].legend()
    figure.savefig(cache.FOLDER / "peers.png", dpi=80)


def report(races):
    print("\n| case | package | score | s to quality | s solving | s compiling | s in all | peak GB |")
    print("|---" * 8 + "|")
    for name, runs in races.items():
        for package, found in runs.items():
            reached = next((f"{t:.1f}" for t, score in found["curve"] if score <= RACES[name][2]), "never")
            figures = (f"{found[part]:.1f}" if part in found else "" for part in ("solver", "compile", "process"))
            last, memory = f"{found['curve'][-1][1]:.4f}", f"{found['memory'] / 1e9:.2f}"
            print(f"| {' | '.join((name, package, last, reached, *figures, memory))} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-ptychi", dest="ptychi", action="store_false", help="leave Pty-Chi out")
    arguments = parse(parser, RACES)
    if not os.environ.get("PTYJAX_PEERS_PYTHON"):
        install(arguments.ptychi)
    elif not shutil.which(PYTHON):
        parser.error(f"PTYJAX_PEERS_PYTHON: {PYTHON} is not a program")
    with tempfile.TemporaryDirectory() as folder:
        races = tabulate(arguments.names, lambda name: race(name, Path(folder), arguments.ptychi))
    report(races)
    if arguments.ptychi and list(races) == list(RACES):
        draw(races)
    finish()


if __name__ == "__main__":
    main()
