"""Which of two twins an image is.

A far-field scan has a *twin*: the conjugate object, seen by a detector that is turned by 180°. Both give the same
frames, so only the stated geometry or the physics of the beam can choose. Matter absorbs, and it multiplies X-rays by
exp(−ikδt), electrons by exp(+iσV), and light, as a rule, by exp(+ikΔn t).
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

# In metres. Electrons from 15 kV up are shorter than the first, and the extreme ultraviolet ends at the second.
_SHORTEST_X_RAY = 1e-11
_LONGEST_X_RAY = 1.25e-7
# The middle of a larger image says as much as all of it.
_LARGEST_SIDE = 400
# Detail is compared in this many octaves, after the finest, which holds mostly noise.
_OCTAVES = 4
# An octave counts if it has more independent values than this.
_FEWEST_VALUES = 3
# Absorption counts from this many standard errors, if a radian comes with at least this loss of amplitude.
_SIGNIFICANT = 5.0
_LEAST_ABSORPTION = 0.005
# No image is trusted to leave less than this share of the loss unexplained.
_LEAST_UNEXPLAINED = 0.05
# Atoms skew the finest detail at least this much, and this many times more than the next octave.
_LEAST_SKEW = 1.2
_SHARPER = 1.2
# A beam whose λ / α is more metres than this shows no single atoms.
_WIDEST_ATOMIC_BEAM = 5e-10


class SignVerdict(NamedTuple):
    """What is to be done about an image's sign."""

    is_conjugate: bool = False
    """Whether the twin is the better choice."""
    warning: str = ""
    """If this image is kept: why its sign may be wrong, and the flag that gives the other."""


def sign_of_matter(wavelength: float) -> int:
    """+1 if matter raises the phase of a beam of this wavelength, and −1 if it lowers it."""
    return -1 if _SHORTEST_X_RAY < wavelength < _LONGEST_X_RAY else 1


def verdict_on_orientation(agreement: int, orientation: int, is_stated: bool, by_flag: bool) -> SignVerdict:
    """The rule for instruments whose twins are `--orientation` N and N ^ 3.

    Args:
        agreement: +1 if the image has the sign that the beam's physics gives, −1 if not, and 0 if that is not known.
        orientation: The image's, as the flag would give it.
        is_stated: Whether that is the orientation that the file or a flag states.
        by_flag: Whether it is a flag's, which is obeyed.
    """
    other = f"--orientation {orientation ^ 3} gives the other sign."
    if agreement < 0:
        return SignVerdict(not by_flag, f"What absorbs has the wrong phase for this beam. {other}")
    if agreement == 0 and not is_stated:
        return SignVerdict(False, f"The stated orientation did not fit, and two others fit equally well. {other}")
    return SignVerdict()


def sign_by_absorption(x: Complex[np.ndarray, "rows columns"], lit: Bool[np.ndarray, "rows columns"]) -> int:
    """+1 if what absorbs plainly has the higher phase, −1 if it has the lower, and 0 if the image does not show."""
    x, lit = _middle(x, lit)
    x = np.where(lit, x, 1) + 1e-6 * np.abs(x).mean()
    # The steps of the logarithm do not wrap. They are (axis, part, rows, columns), for the loss and the phase.
    steps = np.stack([np.log(np.roll(x, -1, axis) / x) for axis in (0, 1)])
    parts = np.stack([-steps.real, steps.imag], axis=1)
    valid = lit & np.roll(lit, -1, 0) & np.roll(lit, -1, 1)
    valid[-1] = valid[:, -1] = False
    rows = [np.zeros((0, 3))]
    independent = 0.0
    for octave, detail in enumerate(_octaves_of(parts, valid, _OCTAVES + 1)):
        count = 2 * valid.sum() / 4 ** (octave + 1) - _FEWEST_VALUES
        if octave > 0 and count > 0:
            loss = detail[:, 0]
            phase = detail[:, 1]
            curvature = 4 * phase - sum(np.roll(phase, step, axis) for step in (1, -1) for axis in (1, 2))
            own = np.stack([values[:, valid].ravel() for values in (phase, curvature, loss)], axis=1).astype(float)
            rows.append(own * np.sqrt(count / (np.sum(own[:, 2] ** 2) + 1e-30)))
            independent += count
    return _sign_of_regression(np.concatenate(rows), independent)


def sign_under_electrons(
    x: Complex[np.ndarray, "rows columns"], lit: Bool[np.ndarray, "rows columns"], spot: float, pixel: float
) -> int:
    """The sign of matter's phase, by what absorbs or else by atoms. The beam's λ / α and the pixel are in metres."""
    if (sign := sign_by_absorption(x, lit)) or spot > _WIDEST_ATOMIC_BEAM:
        return sign
    return _sign_by_atoms(np.angle(x * np.sum(x, where=lit).conj()), lit, spot / pixel)


def _sign_by_atoms(phase: Float[np.ndarray, "rows columns"], lit: Bool[np.ndarray, "rows columns"], spot: float) -> int:
    """+1 if the phase has peaks as sharp as a beam of λ / α = `spot` pixels, −1 if it has such pits, and otherwise 0.

    Holes in a film skew the phase too, but their coarse detail no less than their fine.
    """
    from scipy import ndimage

    phase, lit = _middle(phase, lit)
    widths = max(spot / 6, 0.5) * np.array([1, 2, 4])
    weights = [ndimage.gaussian_filter(1.0 * lit, width) + 1e-9 for width in widths]
    blurred = [ndimage.gaussian_filter(phase * lit, width) / own for width, own in zip(widths, weights, strict=True)]
    fine, coarse = (_skew((sharp - blunt)[lit]) for sharp, blunt in itertools.pairwise(blurred))
    has_atoms = abs(fine) > _LEAST_SKEW and abs(fine) > _SHARPER * coarse * np.sign(fine)
    return int(np.sign(fine)) if has_atoms else 0


def _middle(image: np.ndarray, lit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centre = np.mean(np.nonzero(lit), axis=1) if lit.any() else np.zeros(2)
    corner = np.clip(centre.astype(int) - _LARGEST_SIDE // 2, 0, None)
    part = tuple(slice(first, first + _LARGEST_SIDE) for first in corner)
    return np.nan_to_num(image[part]), lit[part]


def _octaves_of(
    images: Float[np.ndarray, "*stack rows columns"], valid: Bool[np.ndarray, "rows columns"], count: int
) -> Iterator[Float[np.ndarray, "*stack rows columns"]]:
    """What each of a series of ever wider blurs takes out of the valid pixels."""
    sums = images * valid
    weights = valid.astype(images.dtype)
    before = images
    for octave in range(count):
        sums = _blurred(sums, 2**octave)
        weights = _blurred(weights, 2**octave)
        after = sums / (weights + 1e-9)
        yield before - after
        before = after


def _blurred(values: np.ndarray, lag: int) -> np.ndarray:
    for axis in (-2, -1):
        ahead = np.moveaxis(values, axis, 0)
        total = 2 * ahead
        total[lag:] += ahead[:-lag]
        total[:-lag] += ahead[lag:]
        values = np.moveaxis(total / 4, 0, axis)
    return values


def _sign_of_regression(rows: Float[np.ndarray, "values 3"], independent: float) -> int:
    """Regress the loss on the phase and on its curvature, which is what a wrong focus turns into a loss."""
    moments = rows.T @ rows
    inverse = np.linalg.pinv(moments[:2, :2])
    gradients = inverse @ moments[:2, 2]
    unexplained = max(moments[2, 2] - gradients @ moments[:2, 2], _LEAST_UNEXPLAINED * independent)
    standard_error = np.sqrt(inverse[0, 0] * unexplained / max(independent, 1))
    is_plain = abs(gradients[0]) > max(_SIGNIFICANT * standard_error, _LEAST_ABSORPTION)
    return int(np.sign(gradients[0])) if is_plain else 0


def _skew(values: np.ndarray) -> float:
    return float(np.mean((values - values.mean()) ** 3) / (values.std() ** 3 + 1e-30)) if values.size else 0.0
