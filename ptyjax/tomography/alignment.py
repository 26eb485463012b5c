"""The moves and the roll: roughly from the mass in each image, and then by matching the volume's projections."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Bool, Float

from .inversion import Sinogram, Steps, covered_rows, steps_of
from .projections import Images, Pose, resized

# An image has no gaps if it fills this share of the rectangle round it. A round scan fills 0.79.
_WHOLE = 0.73
# A row's mass is compared without what is coarser than this many rows.
_COARSE = 6.0
_MASS_ROUNDS = 4
# Each projection has helped to make the volume, which therefore agrees with it too well. So steps go further.
_BOLDNESS = 1.3
# Most of a roll can pass for a volume that leans, and gives way only slowly. So its steps keep this share of the last.
_ROLL_MOMENTUM = 0.75
# Rows count if this share of the images covers them.
_COVERED = 0.7


def are_whole(weights: Images) -> Bool[np.ndarray, " angles"]:
    """Which images have no gaps between their beams."""
    seen = weights > 0.25
    return seen.sum(axis=(1, 2)) > _WHOLE * seen.any(axis=1).sum(axis=1) * seen.any(axis=2).sum(axis=1)


def first_moves(
    mass: Images, weights: Images, fractions: Float[np.ndarray, "angles 2"]
) -> Float[np.ndarray, "angles 2"]:
    """A row's mass is the same at every angle, and the centre of mass can be put on the axis.

    Neither shows in an image with gaps, which gets the usual move of the others.
    """
    whole = are_whole(weights)
    moves = fractions.copy()
    if not whole.any():
        return moves
    widths = (weights > 0.25).sum(axis=2)
    is_full = widths > 0.85 * widths.max(axis=1, keepdims=True)
    columns = np.arange(mass.shape[2]) - mass.shape[2] // 2
    by_column = np.sum(is_full[..., None] * mass, axis=1)[whole]
    moves[whole, 1] = by_column @ columns / by_column.sum(axis=1)
    moves[whole, 0] = _vertical_moves(mass.sum(axis=2)[whole], is_full[whole])
    moves[~whole] += np.median(moves[whole] - fractions[whole], axis=0)
    return moves


def _vertical_moves(masses: Float[np.ndarray, "angles rows"], is_full: Bool[np.ndarray, "angles rows"]) -> np.ndarray:
    """Each profile is matched to the mean of all, which sharpens as they come into line."""

    def blurred(width: float) -> np.ndarray:
        weighted, total = (scipy.ndimage.gaussian_filter1d(v, width) for v in (is_full * masses, is_full * 1.0))
        return weighted / (total + 1e-9)

    spectra = np.fft.rfft(is_full * (blurred(1.0) - blurred(_COARSE)))
    frequencies = np.fft.rfftfreq(masses.shape[1])
    tried = np.arange(-masses.shape[1] / 5, masses.shape[1] / 5, 0.25)
    waves = np.exp(2j * np.pi * np.outer(tried, frequencies))
    likeness = np.sum((spectra @ spectra.conj().T).real.clip(0), axis=1)
    reference = spectra[np.argmax(likeness)]
    for _ in range(_MASS_ROUNDS):
        best = np.argmax(((spectra * reference.conj()) @ waves.T).real, axis=1)
        reference = np.mean(spectra * waves[best], axis=0)
    return tried[best] - np.median(tried[best])


@jax.jit
def improved(pose: Pose, before: Pose, images: Sinogram, steps: Steps) -> Pose:
    """One Gauss–Newton step towards the pose at which the volume's projections match the images."""
    images = resized(images, steps.values.shape[2])
    rows, columns = (jnp.arange(side, dtype=images.dtype) - side // 2 for side in images.shape[1:])
    down, across = ((jnp.roll(images, -1, axis) - jnp.roll(images, 1, axis)) / 2 for axis in (1, 2))

    # The volume ends where the images do, and that edge is none of the specimen's.
    is_covered = covered_rows(steps.weights, _COVERED)
    is_inside = jnp.roll(is_covered, 2) & jnp.roll(is_covered, -2)

    def compared(filtered: Sinogram) -> Sinogram:
        frequencies = jnp.fft.rfftfreq(len(rows)).astype(images.dtype)[:, None]
        return jnp.fft.irfft(
            jnp.fft.rfft(is_inside[:, None] * filtered, axis=1) * jnp.exp(-2 * (np.pi * steps.blur * frequencies) ** 2),
            len(rows),
            1,
        )

    changes = (down, across, rows[:, None] * across - columns * down)
    slopes = [compared(steps.filtered(steps_of(change))) for change in changes]
    misses = compared(steps.misses(images))
    pulls = jnp.stack([jnp.sum(slope * misses, (1, 2)) for slope in slopes], axis=1)
    stiffness = jnp.stack([jnp.sum(slope**2, (1, 2)) for slope in slopes], axis=1)
    reach = jnp.maximum(steps.blur, 1)
    moves = (_BOLDNESS * pulls[:, :2] / (stiffness[:, :2] + 0.05 * stiffness[:, :2].mean(axis=0) + 1e-30)).clip(
        -reach, reach
    )
    roll = _ROLL_MOMENTUM * (pose.roll - before.roll) + (steps.shares @ pulls[:, 2]) / (
        steps.shares @ stiffness[:, 2] + 1e-30
    )
    return Pose(pose.moves + moves, pose.roll + roll)
