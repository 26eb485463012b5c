"""Cubes that a program has cut from an array, at whole pixels.

Their windows' edges scatter light, which no position between pixels can imitate, however near it is.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..effects.raster import Raster
from ..model.forward import moved_by
from .state import Fit, Job

# The RMS distance, in pixels, within which a fitted raster may be one on whole pixels.
_NEAR = 1.0


def on_whole_pixels(job: Job, fit: Fit) -> Fit | None:
    """A flat object on the nearest raster of whole pixels, which is then held. None if there is none nearby."""
    known, effects, geometry = job.setting.scan._calibration, fit.estimate.effects, fit.geometry
    if known is None or not any(isinstance(e, Raster) and free for e, free in zip(effects, fit.free, strict=True)):
        return None
    places = np.asarray(geometry.corners) + np.asarray(moved_by(geometry.shifts, effects), float)
    cells = np.asarray(known._cells, float)
    if len(cells) != len(places) or not np.isfinite(places).all():
        return None
    steps = np.round(np.linalg.lstsq(cells - cells.mean(axis=0), places)[0])
    corners = cells @ steps + np.round(np.mean(places - cells @ steps, axis=0))
    room = np.subtract(fit.estimate.object.shape[1:], fit.estimate.probe.shape[1:])
    is_square = np.count_nonzero(steps) == 2 and np.linalg.det(steps) != 0
    if not is_square or np.var(corners - places, axis=0).sum() > _NEAR**2 or np.any((corners < 0) | (corners > room)):
        return None
    still = [e for e in effects if not isinstance(e, Raster)]
    if moved_by(None, still) is not None:
        return None
    effects = tuple(dataclasses.replace(e, amounts=0 * e.amounts) if isinstance(e, Raster) else e for e in effects)
    free = tuple(np.asarray(was) * (not isinstance(e, Raster)) for e, was in zip(effects, fit.free, strict=True))
    corners = jnp.asarray(corners.astype(geometry.corners.dtype))
    geometry = dataclasses.replace(geometry, corners=corners, shifts=jnp.zeros(corners.shape, geometry.used.dtype))
    flat = jnp.asarray(np.ones_like(np.asarray(fit.estimate.object)))
    return fit._replace(estimate=fit.estimate._replace(object=flat, effects=effects), geometry=geometry, free=free)  # type: ignore[arg-type]
