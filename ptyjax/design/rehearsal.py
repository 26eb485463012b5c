"""An experiment carried out in simulation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..auto.auto import Auto
from ..auto.reconstruct import reconstruct
from ..model.forward import measure
from ..model.scan import Scan, with_positions
from ..numerics.elementary import filtered, norm, sqrt, squared_frequency
from ..numerics.implicit import fix_global_phase
from ..numerics.ramps import ramp_in
from .experiment import Experiment
from .prediction import band_pass
from .specimens import logarithm_of

# A solver's error is found on a scan of at most this many steps a side.
_SIDE = 10
# Frames are simulated about this many pixels at a time.
_PIXELS = 2**22
_BARE = Auto(
    modes=1, background=False, frame_scale=False, refine_positions=False, motion=False, varying_probe=False, blur=False
)


def object_for(experiment: Experiment, scan: Scan, specimen: Any, seed: int) -> Complex[np.ndarray, "rows columns"]:
    """The specimen's transmission, as large as the scan."""
    rows, columns = scan.object_shape(experiment.detector)
    pixel = float(experiment.pixel_size)
    wavelength = float(experiment.wavelength)
    return np.exp(logarithm_of(specimen, max(rows, columns), pixel, wavelength, seed)[:rows, :columns])


def rehearse(
    experiment: Experiment, specimen: Any, seed: int
) -> tuple[Float[np.ndarray, "frames rows columns"], Scan, Complex[np.ndarray, "height width"]]:
    """Counts, their scan, and the true object."""
    scan = experiment.scan()
    probe = experiment.probe()
    rng = np.random.default_rng(seed)
    x = object_for(experiment, scan, specimen, seed)
    counts = float(experiment.dose * experiment.step**2)
    frames = []
    each = max(_PIXELS // probe.size, 1)
    for first in range(0, len(scan.positions), each):
        some = with_positions(scan, scan.positions[first : first + each])
        ideal = np.asarray(measure(x, probe, some, frequencies=experiment.detector), float)
        frames.append((rng.poisson(counts * ideal) * ~experiment.mask).astype(np.float32))
    return np.concatenate(frames), scan, x


def solver_error(near: Experiment, specimen: Any, band: Float[np.ndarray, " 2"]) -> Callable[[Experiment], Array]:
    """The error in the band of a fit that refines the probe, as a function of the probe. Use double precision."""
    small = near.replace(field=min(near.field, _SIDE * near.step))
    scan = small.scan()
    x = jnp.asarray(object_for(small, scan, specimen, 0), complex)
    counts = float(near.dose * near.step**2)
    span = scan.object_shape((1, 1))
    middle = np.ix_(*(np.arange(k // 2, k // 2 + n) for k, n in zip(near.detector, span, strict=True)))
    passed = band_pass(jnp.sqrt(squared_frequency(span, float)), jnp.asarray(band))

    def in_band(wave: Array) -> Array:
        return norm(filtered(jnp.angle(fix_global_phase(wave[middle] / ramp_in(wave[middle]))), passed))

    def error(experiment: Experiment) -> Array:
        probe = experiment.probe().astype(complex)
        y = counts * measure(x, probe, scan, frequencies=near.detector)
        # Whole counts would jump as the probe changes, so the noise is Gaussian, with their variance.
        y = y + sqrt(y) * jax.random.normal(jax.random.key(0), y.shape, y.dtype)
        return in_band(reconstruct(y, probe, _BARE, scan=scan).object * jnp.conj(x)) / in_band(x)

    return error
