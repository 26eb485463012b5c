"""The angle by which a specimen was turned for tomography, wherever a format keeps it."""

import numpy as np
from jaxtyping import Float, Int

from ...errors import InputError
from ..containers.store import Store
from .description import Description, unit_size

SLIGHT_TURN = 5e-4
"""In radians. An encoder's jitter is less, and the step between two angles of a tomogram is more."""

# The ends of the keys, and their units if they state none: ours, Ptychodus's and NXtomo's.
_KEYS = {"angle": "rad", "ptychodus/tomography_angle_deg": "deg", "sample/rotation_angle": "deg"}


def stated_angles(store: Store, unit: str | None = None) -> Float[np.ndarray, " frames"] | None:
    """In radians: one for each frame, or one for all."""
    for ending, usual in _KEYS.items():
        for key in store.arrays:
            if (key == ending or ("/" in ending and key.endswith(f"/{ending}"))) and store.arrays[
                key
            ].dtype.kind in "uif":
                size = unit_size(key, store.attribute(key, "units"), "angle", unit or usual)
                return size * store.read(key).astype(float).ravel()
    return None


def angle_of(found: Description, chosen: Int[np.ndarray, " frames"]) -> float | None:
    """That of the frames which are read. They must share it."""
    angles = found.angles
    if angles is None or not len(angles):
        return None
    if len(angles) > 1 and chosen.max() < len(angles):
        angles = angles[chosen]
    if not np.isfinite(angles).all():
        return None
    if np.ptp(np.unwrap(angles)) > SLIGHT_TURN:
        raise InputError(
            "the specimen's orientation changes from frame to frame, as in tomography, so this is not one flat scan: "
            "use `ptyjax tomography`, or pick one angle's --frames"
        )
    return float(angles[0])


def frames_by_angle(angles: Float[np.ndarray, " frames"]) -> list[slice]:
    """The runs of frames that share an angle."""
    firsts = [0, *(np.flatnonzero(abs(np.diff(np.unwrap(angles))) > SLIGHT_TURN) + 1).tolist(), len(angles)]
    return list(map(slice, firsts[:-1], firsts[1:]))
