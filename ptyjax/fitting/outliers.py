"""Frames that the others contradict: a wild exposure, or a position that was logged wrongly."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..model.forward import cut_patches
from .estimate import Estimate, Geometry, predict, seen_by
from .state import Fit, Job
from .statistics import Statistics

# A frame is an outlier at this many times the misfit that nine in ten stay below. It is put back at the second.
_OUTLIER, _FITS = 6.0, 3.0
# More than this share of the frames are not strays, but a sign that the model is wrong.
_MOST = 0.05
# The search for one frame's place looks at this many pixels of frames, and is made for this many frames at most.
_SEARCH, _MOST_SOUGHT, _BATCH = 2**25, 12, 64


def _usual(found: Statistics) -> float:
    return float(np.quantile(np.asarray(found.frame_misfits)[np.asarray(found.used) > 0], 0.9))


def find(found: Statistics) -> Int[np.ndarray, " strays"]:
    """The worst only, since a stray spoils the fit of its neighbours too."""
    misfits = np.asarray(found.frame_misfits)
    if len(misfits) * _MOST < 1 or not np.isfinite(misfits).all() or not float(found.misfit) > 1e-3:
        return np.zeros(0, int)
    strays = np.flatnonzero(misfits > max(_OUTLIER * _usual(found), misfits.max() / _OUTLIER))
    return strays if len(strays) <= _MOST * len(misfits) else strays[:0]


def without(fit: Fit, strays: Int[np.ndarray, " strays"]) -> Fit:
    """The fit with these frames left out."""
    used = np.array(fit.geometry.used)
    used[strays] = 0
    return fit._replace(geometry=dataclasses.replace(fit.geometry, used=jnp.asarray(used)))


def put_back(job: Job, fit: Fit, strays: Int[np.ndarray, " strays"], found: Statistics) -> Fit:
    """Use again each stray that fits well somewhere on the object, and note what became of all."""
    geometry = fit.geometry
    corners, used = np.array(geometry.corners), np.array(geometry.used)
    shifts = np.zeros(corners.shape, used.dtype) if geometry.shifts is None else np.array(geometry.shifts)
    for rank, frame in enumerate(strays.tolist()):
        misfit, corner, shift = _best_place(job, fit, frame, shifts[frame]) if rank < _MOST_SOUGHT else (np.inf, 0, 0)
        if misfit > _FITS * _usual(found):
            job.findings.left_out.append(frame)
            continue
        used[frame] = 1
        if np.abs(corner + shift - corners[frame] - shifts[frame]).max() > 0.3:
            corners[frame], shifts[frame] = corner, shift
            job.findings.put_back.append(frame)
    changes = {"corners": corners, "used": used} | ({} if geometry.shifts is None else {"shifts": shifts})
    return fit._replace(geometry=dataclasses.replace(geometry, **jax.tree.map(jnp.asarray, changes)))


def _best_place(job: Job, fit: Fit, frame: int, own: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """Whole pixels first, the nearest to this frame and to those before and after it, and then fractions."""
    known, counts = np.asarray(fit.geometry.corners), job.frames.take(np.array(frame))  # type: ignore[arg-type]
    most = max(_SEARCH // counts.size, _BATCH)
    side = int((most / 3) ** (1 / known.shape[1]))
    around = np.indices([side] * known.shape[1]).reshape(known.shape[1], -1).T - side // 2
    places = np.clip(known[max(frame - 1, 0) : frame + 2, None] + around, known.min(axis=0), known.max(axis=0))

    def best(corners: np.ndarray, shifts: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        rows = np.resize(np.arange(len(corners)), (-(-len(corners) // _BATCH), _BATCH))
        misfits = [_misfits(fit.estimate, fit.geometry, frame, counts, corners[some], shifts[some]) for some in rows]
        n = rows.flat[np.argmin(misfits)]
        return float(np.min(misfits)), corners[n], shifts[n]

    places = np.unique(places.reshape(-1, known.shape[1]), axis=0).astype(known.dtype)
    found = best(places, np.tile(own, (len(places), 1)))
    for spacing in () if fit.geometry.shifts is None else (0.25, 0.05):
        fine = np.indices([7] * len(own)).reshape(len(own), -1).T - 3
        found = best(np.tile(found[1], (len(fine), 1)), (found[2] + spacing * fine).astype(own.dtype))
    whole = np.clip(found[1] + np.floor(found[2]), known.min(axis=0), known.max(axis=0)).astype(known.dtype)
    return found[0], whole, np.clip(found[2] + (found[1] - whole), 0, 0.999)


@jax.jit
def _misfits(
    estimate: Estimate, geometry: Geometry, frame: Array, counts: Array, corners: Array, shifts: Array
) -> Float[Array, " batch"]:
    local = seen_by(estimate, geometry, jnp.full(len(corners), frame))
    local = local._replace(object=cut_patches(estimate.object, corners, estimate.probe.shape[1:]))
    geometry = geometry if geometry.shifts is None else dataclasses.replace(geometry, shifts=shifts)
    model = predict(local, geometry, jnp.arange(len(corners)))
    return jnp.nansum((jnp.sqrt(model) - jnp.sqrt(jnp.maximum(counts, 0))) ** 2, range(1, model.ndim))
