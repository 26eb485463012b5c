"""What tomography returns."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from ..status import Status
from .resolution import Resolution

_ELECTRON_RADIUS = 2.8179403262e-15
# Beyond this wavelength no matter's electrons act as if they were free.
_LONGEST_X_RAYS = 1e-7

SENSE = "a point (z, x) is seen at the column x cos θ + z sin θ"
"""The sense of rotation. With the other, the volume is its own mirror image in z."""


@dataclasses.dataclass(frozen=True)
class Volume:
    """The refractive index 1 − δ + iβ. The axes are (down, z, x): at angle 0 the beam runs along z."""

    delta: Float[np.ndarray, "down z x"]
    beta: Float[np.ndarray, "down z x"]
    voxel_size: float
    """In metres."""
    wavelength: float
    angles: Float[np.ndarray, " scans"]
    """In radians, in the order of the scans, and after any reversal."""
    moves: Float[np.ndarray, "scans 2"]
    """How far the specimen was down and across in each scan, in voxels. They are NaN for a scan that was left out."""
    roll: float
    """The turn of the axis in the images' plane, in radians."""
    used: Bool[np.ndarray, " scans"]
    unexplained: float
    """Of what differs between the images, the share that the volume misses at angles which it had not seen."""
    resolution: Resolution
    """By the shell correlation of two halves of the angles."""
    sinograms: Float[np.ndarray, "2 angles columns"]
    """The phase of the middle row by rising angle, before and after alignment."""
    status: Status
    message: str
    choices: tuple[str, ...]
    """What was done, in words."""
    notes: tuple[str, ...]
    """Which scans were left out, and why."""

    @property
    def electron_density(self) -> Float[np.ndarray, "down z x"] | None:
        """In electrons a cubic metre. It holds for X-rays away from an absorption edge, and is None for other beams."""
        if self.wavelength > _LONGEST_X_RAYS or self.delta.sum() < 0:
            return None
        return self.delta * np.float32(2 * np.pi / (_ELECTRON_RADIUS * self.wavelength**2))
