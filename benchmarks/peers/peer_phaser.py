"""Runs phaser, the JAX package for electron ptychography, on a case of electron_cases.py.

    pip install phaserem==0.3.1 jax optax
    python -m benchmarks.peers.peer_phaser CASE.npz NAME [PASSES]

It is told the true rotation, defocus, pixel and thickness. NAME picks the best settings that a short search, judged by
the truth, found for that case. It prints a line of JSON a pass: the seconds so far, without scoring, and the error.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
import pane
from phaser.execute import execute_plan
from phaser.observer import Observer
from phaser.plan import ReconsPlan
from phaser.utils.physics import Electron
from scipy import ndimage

from benchmarks.cases import scoring

SETTINGS = {
    "in-focus": dict(batch=96, probe_rate=0.1, smooth=1.0),
    "low-dose": dict(batch=108, probe_rate=0.001, smooth=0.2),
    "aberrated": dict(batch=54, probe_rate=0.1, smooth=0.2, modes=3),
    "thick": dict(batch=32, smooth=5.0, slices=8),
}


def without_descan(cube):
    frames = cube.reshape(-1, *cube.shape[2:]).astype("float32")
    places = np.c_[np.indices(cube.shape[:2]).reshape(2, -1).T, np.ones(len(frames))]
    centres = places @ np.linalg.lstsq(places, [ndimage.center_of_mass(frame) for frame in frames], None)[0]
    moves = centres.mean(axis=0) - centres
    if abs(moves).max() > 0.5:
        frames = np.stack([ndimage.shift(frame, move, order=1) for frame, move in zip(frames, moves, strict=True)])
    return frames.reshape(cube.shape)


def plan(case, path, passes, batch, smooth, probe_rate=0.01, object_rate=0.01, modes=1, slices=1):
    cube, mrad = case["datacube"], float(case["semi_angle"]) * 1e3
    np.save(path, without_descan(cube))
    wavelength, width = (
        Electron(float(case["voltage"])).wavelength,
        cube.shape[-1] * float(case["true_pixel_size"]) * 1e10,
    )
    costs = dict(obj_l2=0.4, obj_tikh=smooth) | (dict(layers_tikh=500.0) if slices > 1 else {})
    rates = dict(object=object_rate, probe=probe_rate)
    engine = dict(
        type="gradient", probe_modes=modes, niter=passes, grouping=batch, bwlim_frac=1.0,
        noise_model=dict(type="poisson", eps=0.1), update_probe=dict(after=0),
        solvers={name: dict(type="adam", learning_rate=rate, nesterov=True) for name, rate in rates.items()},
        regularizers=[dict(type=name, cost=cost) for name, cost in costs.items()],
        group_constraints=[dict(type="nonneg_object_phase")] * (slices == 1),
        iter_constraints=[dict(type="limit_probe_support", max_angle=mrad + 3)],
    )  # fmt: skip
    raster = dict(
        shape=cube.shape[:2], step_size=float(case["step"]) * 1e10, rotation=float(np.degrees(case["true_rotation"]))
    )
    probe = dict(type="focused", conv_angle=mrad, defocus=-float(case["true_defocus"]) * 1e10)
    depth = dict(slices=dict(n=slices, total_thickness=float(case["true_thickness"]) * 1e10)) if slices > 1 else {}
    return dict(
        name="peer", backend="jax", init=dict(scan=dict(type="raster", **raster), probe=probe), post_init=[],
        engines=[engine], **depth,
        raw_data=dict(type="manual", path=str(path), wavelength=wavelength, diff_step=1e3 * wavelength / width),
    )  # fmt: skip


class Scorer(Observer):
    def __init__(self, case):
        self.case, self.seconds, self.since = case, 0.0, time.perf_counter()

    def update_iteration(self, state, count, *_):
        slices = np.asarray(jax.block_until_ready(state.object.data))
        self.seconds += time.perf_counter() - self.since
        grid, probe = state.object.sampling, np.asarray(state.probe.data)
        corners = (np.asarray(state.scan.data).reshape(-1, 2) - grid.corner) / grid.sampling - (probe.shape[-1] - 1) / 2
        error = scoring.phase_error(self.case, dict(object=slices.prod(axis=0), probe=probe, positions=corners))
        print(json.dumps(dict(passes=count, seconds=round(self.seconds, 2), error=round(float(error), 4))), flush=True)
        self.since = time.perf_counter()


if __name__ == "__main__":
    if len(sys.argv) < 3 or sys.argv[2] not in SETTINGS:
        sys.exit(f"{__doc__}\nNames: {', '.join(SETTINGS)}")
    case = dict(np.load(sys.argv[1]))
    with tempfile.TemporaryDirectory() as folder:
        settings = plan(
            case, Path(folder) / "cube.npy", int(sys.argv[3]) if sys.argv[3:] else 30, **SETTINGS[sys.argv[2]]
        )
        execute_plan(pane.convert(settings, ReconsPlan), override_observers=Scorer(case), seed=0)
