"""How well a fit's object is lit."""

import numpy as np
from jaxtyping import Array, Bool, Float

from ..numerics.control import jit_hastily
from .coverage import dose_map, lit_region, overlap
from .state import Fit
from .statistics import Statistics


@jit_hastily
def _lighting(fit: Fit) -> tuple[Bool[Array, "*shape"], Float[Array, ""]]:
    probe = fit.estimate.probe
    dose = dose_map(probe, fit.geometry, fit.estimate.object.shape[1:])
    return lit_region(dose), overlap(dose, probe, fit.geometry)


def lit_of(fit: Fit) -> Bool[np.ndarray, "*shape"]:
    """The pixels by which it is judged."""
    return np.asarray(_lighting(fit)[0])


def overlap_of(fit: Fit) -> float:
    """How many frames share a typical photon's pixel."""
    return float(np.nan_to_num(_lighting(fit)[1], nan=1.0))


def evidence_a_pixel(fit: Fit, found: Statistics) -> float:
    """What the frames say of each lit pixel, in units of one measurement's noise."""
    return float(np.nan_to_num(found.evidence)) / max(lit_of(fit).sum(), 1)
