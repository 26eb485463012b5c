"""Whether a volume can be trusted."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

import ptyjax as pj

from .inversion import held_out_angles, iterate, misfit_of
from .projector import Projector
from .volume import Inversion

# Images are compared at this blur in pixels, which leaves little of their noise.
_BLUR = 1.5
# A volume may miss this share of what differs between the images, or the second if they are only rough starts.
_MOST_UNEXPLAINED = 0.08
_MOST_OF_ROUGH = 0.5
# If it misses more than this, the angles are tried at these scales, for so many steps. None may fit so much better.
_SUSPECT = 0.015
_SCALES = (0.96, 1.04)
_STEPS = 8
_BETTER = 0.9
# More than this share of the scans is not left out by chance.
_MOST_LEFT_OUT = 0.15
# In radians. A narrower range shows hardly any depth.
_NARROWEST = np.pi / 3


def unexplained_by(found: Inversion, angles: Float[np.ndarray, " angles"]) -> float:
    """At the held-out angles, against a specimen that would look the same from every side."""
    steps = eqx.tree_at(lambda own: own.blur, found.steps.only(held_out_angles(angles)), jnp.float32(_BLUR))
    alike = np.broadcast_to(found.predicted.mean(axis=0), found.predicted.shape)
    return float(misfit_of(found.predicted, steps) / (misfit_of(alike, steps) + 1e-30))


def scale_asked_for(found: Inversion, angles: Float[np.ndarray, " angles"], unexplained: float) -> float:
    """The factor on the angles that fits clearly better, or 1. A volume bends to a wrong step, and misses little."""
    if not _SUSPECT < unexplained < _MOST_UNEXPLAINED:
        return 1.0

    def misfit_at(scale: float) -> float:
        projector = Projector(angles.mean() + scale * (angles - angles.mean()), found.projector.side)
        state = iterate(found.state, projector, found.steps, found.curvature, found.weight, _STEPS)
        blurred = eqx.tree_at(lambda own: own.blur, found.steps, jnp.float32(_BLUR))
        return float(misfit_of(projector.project(state.volume), blurred)) * (_BETTER if scale == 1 else 1)

    return min((1.0, *_SCALES), key=misfit_at)


def verdict(
    unexplained: float,
    scale: float,
    is_rough: bool,
    angles: Float[np.ndarray, " scans"],
    used: np.ndarray,
    doubtful: list[pj.Result],
) -> tuple[pj.Status, str]:
    """The status, and one message with its likeliest cause. `doubtful` has the scans' results that are not OK."""
    if not np.isfinite(unexplained):
        return pj.Status.NOT_FINITE, "The volume is not finite."
    misses = unexplained > (_MOST_OF_ROUGH if is_rough else _MOST_UNEXPLAINED)
    if misses or np.mean(~used) > _MOST_LEFT_OUT:
        what = "does not predict the images at other angles" if misses else f"leaves out {np.sum(~used)} scans"
        return pj.Status.ABOVE_NOISE, f"The volume may be wrong: it {what}. {_cause(angles, doubtful)}"
    if scale != 1:
        cause = f"The images agree better with {'larger' if scale > 1 else 'smaller'} steps: check the angles."
        return pj.Status.ABOVE_NOISE, f"The volume may be wrong. {cause}"
    if np.pi - np.diff(np.sort(angles[used] % np.pi), append=np.min(angles[used] % np.pi) + np.pi).max() < _NARROWEST:
        return pj.Status.UNRELIABLE, f"The angles span too little to show depth. {_cause(angles, doubtful)}"
    if len(doubtful) > used.sum() / 2:
        return pj.Status(int(doubtful[0].status)), f"Most scans have this warning. {doubtful[0].message}"
    return pj.Status.OK, f"The volume predicts the images at other angles, but for {unexplained:.0%} of what differs."


def _cause(angles: Float[np.ndarray, " scans"], doubtful: list[pj.Result]) -> str:
    if np.ptp(angles) > 4 * np.pi:
        return f"The angles span {np.ptp(angles):.0f} radians: if they are degrees, give --angle-unit deg."
    if np.ptp(angles) < np.radians(2 * np.pi + 0.1):
        return f"The angles span {np.degrees(np.ptp(angles)):.1f}°: if they are radians, give --angle-unit rad."
    if len(doubtful) > len(angles) / 2:
        return f"Most scans have this warning. {doubtful[0].message}"
    return "Check that each scan has its own angle, and that the specimen stayed in view and did not change."
