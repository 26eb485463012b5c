"""A scan that is small enough for many tests to fit."""

import jax
import numpy as np

import ptyjax as pj


def small_scan(seed=0, side=8, window=16, step=4, dose=1e5, fractional=True):
    """A smooth specimen under a curved beam: the object, the probe, the scan and the counts."""
    rng = np.random.default_rng(seed)
    positions = step * np.indices((side, side)).reshape(2, -1).T + rng.uniform(0, 2, (side**2, 2))
    positions = positions if fractional else positions.round()
    scan = pj.Scan(positions - np.floor(positions.min(axis=0)), centered=True)
    x = np.asarray(pj.random_specimen(jax.random.key(seed), scan.object_shape((window, window)), 1.5))
    radii = np.hypot(*(np.indices((window, window)) / window - 0.5))
    probe = np.clip(window * (0.33 - radii), 0, 1) * np.exp(30j * radii**2)
    probe = (probe * dose**0.5 / np.linalg.norm(probe)).astype(x.dtype)
    counts = rng.poisson(np.asarray(pj.measure(x, probe, scan, frequencies=window)))
    return x, probe, scan, counts.astype(x.real.dtype)
