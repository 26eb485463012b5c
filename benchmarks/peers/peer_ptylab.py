"""Runs PtyLab's quasi-Newton engine on a case of fourier_cases.py that has one LED in each image.

    pip install ptylab==0.3.7
    python -m benchmarks.peers.peer_ptylab CASE.npz

It tries a few step sizes for 50 passes each, and prints a line of JSON for the best, as judged by the truth: the
solver's seconds and the two errors. Whether the image is turned by half, or conjugated, is settled in its favour.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import PtyLab

from benchmarks.cases import fourier_cases

STEPS = [(1.0, 1.0), (0.3, 0.1), (0.3, 0.0)]


def solve(path, case, object_step, pupil_step):
    _, found, params, _, engine, _ = PtyLab.easyInitialize(
        path, PtyLab.Engines.qNewton, operationMode="FPM", dummyMonitor=True
    )
    params.gpuSwitch = False
    engine.numIterations, engine.betaObject, engine.betaProbe = 50, object_step, pupil_step
    began = time.perf_counter()
    engine.reconstruct()
    spent, x = time.perf_counter() - began, np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(np.squeeze(found.object))))
    pixel = case["camera_pixel"] / case["magnification"] * case["images"].shape[1] / len(x)
    views = [x, x[::-1, ::-1]]
    return min(fourier_cases.score(view, pixel, case) for view in views), spent


if __name__ == "__main__":
    case = dict(np.load(sys.argv[1]))
    images = np.maximum(case["images"] - 1.0 * case["dark"], 0) / case["exposures"][:, None, None]
    names = dict(wavelength="wavelength", dxd="camera_pixel", zled="height", magnification="magnification", NA="na")
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder) / "images.h5", "w") as file:
            file.update({theirs: case[ours] for theirs, ours in names.items()})
            file.update(ptychogram=images.astype("f4"), encoder=case["leds"])
        errors, spent = min(solve(path, case, *steps) for steps in STEPS)
    print("\n" + json.dumps(dict(seconds=spent, errors=errors)))
