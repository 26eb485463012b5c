"""Write the files of this folder. They stand for what users hold, so only the released code may write them:

    PYTHONPATH=CHECKOUT_OF_394c98a python make.py

All the data are simulated here.
"""

import json
import os
import signal
from pathlib import Path
from unittest import mock

import interface
import jax
import numpy as np

import ptyjax as pj
from ptyjax.cli.main import main

BLIND = "--positions logged.npy --position-unit px --pixel-size 10nm "
BLIND += "--modes 2 --refine-positions --background --frame-scale"


def write_scan():
    """A strong object, with its true probe and positions. `logged.npy` holds positions with errors."""
    rng = np.random.default_rng(0)
    positions = 2 * np.indices((11, 11)).reshape(2, -1).T + rng.integers(0, 2, (121, 2))
    positions -= positions.min(axis=0)
    row, column = (np.indices((16, 16)) - 7.5) / 4
    probe = np.exp(-((row**2 + column**2) ** 2) + 1.5j * (row**2 + 1.2 * column**2 + 0.1 * row**3))
    probe = (probe * 1e5**0.5 / np.linalg.norm(probe)).astype("complex64")
    scan = pj.Scan(positions, centered=True)
    truth = np.asarray(pj.random_specimen(jax.random.key(0), scan.object_shape(probe.shape), 6.0))
    counts = rng.poisson(pj.measure(truth, probe, scan, frequencies=16)).astype("uint16")
    np.savez_compressed("scan.npz", intensities=counts, positions=positions, probe=probe, centered=True, truth=truth)
    np.save("logged.npy", positions + rng.uniform(-0.4, 0.4, positions.shape))


def run(command, status=0):
    assert main(command.split()) == status


def interrupt(command, stage, passes):
    """Press Ctrl-C after so many passes of a stage."""
    reconstruct, stages = pj.Dataset.reconstruct, []

    def watched(data, solver, *, start, progress):
        def listen(now):
            stages.append(now.stage)
            if stages.count(stage) == passes:
                signal.raise_signal(signal.SIGINT)
            progress(now)

        return reconstruct(data, solver, start=start, progress=listen)

    with mock.patch.object(pj.Dataset, "reconstruct", watched):
        run(command, 130)


if __name__ == "__main__":
    os.chdir(Path(__file__).parent)
    write_scan()
    interrupt("reconstruct scan.npz -o strong.npz -q --fixed-probe", "short lags", 12)
    run(f"reconstruct scan.npz -o blind.h5 -q {BLIND} --resolution")
    interrupt(f"reconstruct scan.npz -o blind.h5 -q {BLIND}", "all frames", 4)
    run("simulate -o line.npz --shape 32 --size 4 --object white")
    run("reconstruct line.npz -o paper.npz -q --solver completion --epsilon 0.001")
    for path in (Path("line.npz"), *Path().glob("*.png")):
        path.unlink()
    entries = sorted((interface.names() | interface.flags()).items())
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries)
    Path("interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
