"""Kill the command at 20 random moments. Every file must open whole, and --resume must reach the same quality."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image

import ptyjax as pj
from benchmarks.cases import cases
from benchmarks.runs.common import check, run


def kills():
    rng = np.random.default_rng(0)
    positions = cases.raster((16, 16), 4) + rng.integers(0, 3, (256, 2))
    truth = cases.specimen(rng, 128, 25.0)[:94, :94]
    case = cases.photon_case(rng, truth, cases.defocused_probe(32, 3.0), positions, 1e6)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "scan.npz", **case)
        command = [sys.executable, *"-m ptyjax reconstruct scan.npz -o result.h5 --fixed-probe -q".split()]

        def finish(*flags):
            began = time.perf_counter()
            subprocess.run([*command, *flags], cwd=folder, check=True, capture_output=True)
            result = pj.load_result(folder / "result.h5")
            return cases.relative_error(result.object, truth, np.asarray(result.lit)), time.perf_counter() - began

        often = ["--checkpoint-every", "0"]
        finish()
        whole, seconds = finish(*often)
        errors, resumed = [], 0
        for moment in rng.uniform(0.2, 1, 20) * seconds:
            with subprocess.Popen([*command, *often], cwd=folder, stdout=subprocess.DEVNULL) as process:
                time.sleep(moment)
                process.kill()
            for path in set(folder.iterdir()) - {folder / "scan.npz"}:
                Image.open(path).load() if path.suffix == ".png" else pj.load_result(path)
            resumed += (folder / "result.checkpoint.h5").exists()
            errors.append(finish("--resume")[0])
    check("Kills that left a checkpoint", resumed, least=1)
    check("The worst error after --resume / an unbroken run's", max(errors) / whole, 1.1)


if __name__ == "__main__":
    run(__doc__, kills)
