"""The seconds of a pass of minibatches, with the probe refined, in whichever release of ptyjax this Python has.

python one_pass.py FRAMES ROWS COLUMNS MODES SLICES [CORES]
"""

import os
import sys
import time

count, rows, columns, modes, slices, *cores = map(int, sys.argv[1:])
if cores:
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: cores[0]])

import jax  # noqa: E402
import numpy as np  # noqa: E402

import ptyjax as pj  # noqa: E402

rng, detector = np.random.default_rng(0), np.array([rows, columns])
positions = rng.uniform(0, detector * count**0.5 / 12, (count, 2))
scan = pj.Scan(positions - positions.min(axis=0), pixel_size=2e-8, wavelength=1e-10)
radii = np.hypot(*(np.indices(detector) / detector[:, None, None] - 0.5)) * 4
probe = (
    np.exp(-(radii**4) + 4j * radii**2)
    * np.exp(1j * np.multiply.outer(np.arange(modes), 3 * radii))
    / (1 + np.arange(modes))[:, None, None]
)
x = pj.random_specimen(jax.random.key(0), scan.object_shape((rows, columns)), 1.0)
counts = rng.poisson(300 * np.asarray(pj.measure(x, probe, scan, frequencies=(rows, columns)))).astype(np.float32)
off = dict.fromkeys(
    ("refine_positions", "motion", "varying_probe", "blur", "tails", "background", "frame_scale"), False
)
solver, moments = pj.Auto(modes=modes, slices=slices, thickness=2e-4 if slices > 1 else None, **off), []


def listen(now):
    moments.extend([time.perf_counter()] * (now.stage == "small batches"))
    if len(moments) > 9:
        raise KeyboardInterrupt


try:
    pj.reconstruct(counts, probe, solver, scan=scan, progress=listen)
finally:
    # Two passes share one preconditioner, and the first compile.
    print(np.median(np.subtract(moments[4:], moments[2:-2])) / 2, flush=True)
    os._exit(len(moments) < 5)
