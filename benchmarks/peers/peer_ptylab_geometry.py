"""Runs PtyLab's mPIE on a case of geometry_cases.py, which has been saved with a `probe` to start from.

    python -m benchmarks.peers.peer_ptylab_geometry CASE.npz NAME

It is told the true angle, side and wavelengths. It tries a few settings for 40 passes each, and prints a line of JSON
for the best, as judged by the truth: the solver's seconds and the error.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import PtyLab
from PtyLab.Engines.aPIE import T_inv
from scipy import ndimage

from benchmarks.cases import scoring

PASSES = 40
STEPS = (0.25, 0.7)
# The distance, the detector's pixel, and the lists of wavelengths to try. The middle one of each sets the pixel.
CASES = {
    "grazing": (0.02, 1.2e-4, [[13.5e-9]]),
    "harmonics": (0.05, 1e-4, [[800e-9 / 17], [800e-9 / 19, 800e-9 / 17, 800e-9 / 15]]),
    "broadband": (0.05, 1e-4, [[13.5e-9], [12.1e-9, 13.5e-9, 14.9e-9]]),
}


def corrected(frames, distance, pitch, angle):
    """As aPIE resamples them, but onto a grid that is finer by the cosine, so that the beam fits its window."""
    rows, columns = np.indices(frames.shape[1:]) - frames.shape[1] // 2
    across = T_inv(pitch * columns * np.cos(angle), pitch * rows, distance, np.degrees(angle)) / pitch
    places = np.stack([rows, np.nan_to_num(across, nan=-1e3)]) + frames.shape[1] // 2
    return np.stack([ndimage.map_coordinates(frame, places, order=1) for frame in frames])


def solve(path, case, wavelengths, step):
    _, found, params, _, engine = PtyLab.easyInitialize(path, PtyLab.Engines.mPIE, dummyMonitor=True)
    params.gpuSwitch, params.positionOrder = False, "random"
    if len(wavelengths) > 1:
        params.propagatorType = "scaledPolychromeASP"
    found.nlambda, found.spectralDensity = len(wavelengths), np.array(wavelengths)
    found.initializeObjectProbe()
    found.probe[:] = case["probe"] / len(wavelengths) ** 0.5
    engine = PtyLab.Engines.mPIE(found, engine.experimentalData, params, engine.monitor)
    engine.numIterations, engine.betaObject, engine.betaProbe = PASSES, step, step
    began = time.perf_counter()
    engine.reconstruct()
    spent, middle = time.perf_counter() - began, len(wavelengths) // 2
    result = dict(object=found.object[middle].squeeze(), probe=case["probe"], positions=found.positions)
    error = scoring.phase_error(case, result) if np.isfinite(result["object"]).all() else np.inf
    print(wavelengths, step, error, spent, file=sys.stderr)
    return error, spent


if __name__ == "__main__":
    case, (distance, pitch, spectra) = dict(np.load(sys.argv[1])), CASES[sys.argv[2]]
    frames, angle = case["intensities"].astype("f4"), float(case.get("true_incidence", 0))
    frames = corrected(frames, distance, pitch, angle) if angle else frames
    stage = (case["positions"] - case["positions"].mean(axis=0)) * [1, np.cos(angle)]
    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := Path(folder) / "scan.h5", "w") as file:
            file.update(ptychogram=frames, encoder=stage, wavelength=spectra[0][0], dxd=pitch, zo=distance)
        error, spent = min(solve(path, case, wavelengths, step) for wavelengths in spectra for step in STEPS)
    print("\n" + json.dumps(dict(seconds=spent, error=error)))
