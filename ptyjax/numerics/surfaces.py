"""Smooth surfaces through a wrapped phase."""

import numpy as np
from jaxtyping import Complex, Float


def fit_phase_surface(
    wave: Complex[np.ndarray, "rows columns"], basis: Float[np.ndarray, "terms rows columns"], rounds: int = 1
) -> Float[np.ndarray, " terms"]:
    """The coefficients of the basis that best give a wave's phase, up to a constant. Its amplitude is the weight.

    They are fitted to the steps of the phase, which do not wrap, in so many rounds; and then to what is left of it.
    """
    step_basis = np.concatenate([np.diff(basis, axis=axis).reshape(len(basis), -1) for axis in (1, 2)], axis=1)
    coefficients = np.zeros(len(basis))

    def remainder() -> np.ndarray:
        return wave * np.exp(-1j * np.tensordot(coefficients, basis, 1))

    for _ in range(rounds):
        rest = remainder()
        steps = np.concatenate([(rest[1:] * rest[:-1].conj()).ravel(), (rest[:, 1:] * rest[:, :-1].conj()).ravel()])
        coefficients += _fit_angles(steps, step_basis)
    rest = remainder().ravel()
    with_constant = np.concatenate([basis.reshape(len(basis), -1), np.ones((1, rest.size))])
    return coefficients + _fit_angles(rest * np.exp(-1j * np.angle(rest.sum())), with_constant)[:-1]


def _fit_angles(values: Complex[np.ndarray, " points"], basis: Float[np.ndarray, "terms points"]) -> np.ndarray:
    weights = np.abs(values)
    used = weights > 0
    return np.linalg.lstsq((weights * basis).T[used], (weights * np.angle(values))[used])[0]
