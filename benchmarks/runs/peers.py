"""ptyjax beside CDTools on the measured star. CDTools runs in the Python that PTYJAX_PEERS_PYTHON names."""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

import ptyjax as pj
from benchmarks.cases import cache, cases
from benchmarks.runs.common import NO_TRIALS, check, command, peak_bytes, python_of, run, seconds, with_cache_in

QUALITY = 0.095
MOST_SECONDS = 60


def cdtools(python, path):
    """Its solver's seconds and its residual when it has the quality or the time is up, and its process's costs."""
    began, points, memory = time.perf_counter(), [], 0
    words = [python, "-m", "benchmarks.peers.peer_cdtools", path, str(MOST_SECONDS), "--adam", "0.01", "--background"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as process:
        for line in (line for line in process.stdout if line.startswith("{")):
            points.append(list(json.loads(line).values()))
            memory = max(memory, peak_bytes(process))
            if points[-1][1] <= QUALITY:
                process.kill()
                break
    return *points[-1], time.perf_counter() - began, memory


def star():
    """Our solver has CDTools' model, with no trials, and our command its defaults. Both read an uncompressed copy."""
    python, case = python_of("PTYJAX_PEERS_PYTHON", "CDTools"), cache.case("siemens-star")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "star.npz", **case)
        data = pj.load(path)
        solving = seconds(lambda: data.reconstruct(pj.Auto(**NO_TRIALS)), 2)
        (_, first, _), (result, spent, memory) = (command(path, [], with_cache_in(folder)) for _ in range(2))
        theirs, residual, whole, their_memory = cdtools(python, path)
    parts = ("object", "probe", "positions", "background", "frame_scale")
    found = {name: np.asarray(value) for name in parts if (value := getattr(result, name)) is not None}
    check(f"Our residual, where CDTools has {residual:.4f}", cases.residual(case, found), QUALITY)
    check(f"Our solver's {solving:.1f} s, over its {theirs:.1f} s", solving / theirs, 0.1)
    check(f"Our command's {spent:.1f} s, over the same; its process takes {whole:.1f} s", spent / theirs, 0.25)
    check("The seconds that a first run adds, for compiling", first - spent, 10)
    check(f"Our peak of {memory / 1e9:.2f} GB, over its {their_memory / 1e9:.2f} GB", memory / their_memory, 1)


if __name__ == "__main__":
    run(__doc__, star)
