"""The aperture and the aberrations of a lens. Angles are in units of the aperture's radius."""

import numpy as np
from jaxtyping import Array, Complex, Float

from ..numerics.arrays import Scalar, Values, namespace
from ..numerics.elementary import cis, sqrt

LOW_ABERRATIONS = 5
"""How many terms `low_aberrations` has."""


def soft_disc(radius: Float[Values, "*points"], edge: Scalar) -> Float[Values, "*points"]:
    """The share of each pixel that lies inside the aperture, for pixels that are `edge` wide."""
    return ((1 - radius) / edge + 0.5).clip(0, 1)


def smooth_disc(radius: Float[Values, "*points"], edge: Scalar) -> Float[Values, "*points"]:
    """`soft_disc` without its kinks, for a radius that is fitted. It has the same slope on the rim."""
    return (1 + namespace(radius, edge).tanh(2 * (1 - radius) / edge)) / 2


def low_aberrations(row: Values, column: Values) -> list[Values]:
    """Defocus, two terms of astigmatism and two of coma, each of which is 1 somewhere on the rim."""
    squared = row**2 + column**2
    return [squared, row**2 - column**2, 2 * row * column, squared * row, squared * column]


def aberrated_pupil(
    angles: Float[Values, "2 *points"], aberrations: Float[Values, " 5"], edge: Scalar
) -> Complex[Array, "*points"]:
    """A probe's spectrum, for `low_aberrations` in radians at the rim."""
    terms = low_aberrations(angles[0], angles[1])
    phase = sum(term * aberrations[n] for n, term in enumerate(terms))
    return sqrt(soft_disc(sqrt(terms[0]), edge)) * cis(phase)


def orthonormal_aberrations(
    angles: Float[Values, "2 rows columns"], degree: int
) -> Float[Values, "terms rows columns"]:
    """All polynomials from the second degree to this one, made orthonormal over the aperture.

    A constant would do nothing, and a slope would move the probe.
    """
    xp = namespace(angles)
    is_inside = xp.hypot(*angles) < 1
    rows, columns = angles.clip(-1.2, 1.2)
    basis: list[np.ndarray] = []
    for order in range(degree + 1):
        for power in range(order + 1):
            term = rows**power * columns ** (order - power)
            for earlier in basis:
                term = term - earlier * xp.mean(earlier * term, where=is_inside)
            basis.append(term / xp.sqrt(xp.mean(term**2, where=is_inside) + 1e-6))
    return xp.stack(basis[3:])
