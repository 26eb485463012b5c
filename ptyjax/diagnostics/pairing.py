"""Whether a raster's frames are in step with its positions, as the frames themselves show.

From one frame of a line to the next, each coefficient of a frame's transform changes by much the same factor, since the
specimen's shadow moves by one step. From the end of a line to the start of the next, it does not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

# Frames are binned to this side at most, and so many lags are kept on either side of zero.
_SIDE = 32
_LAGS = 6
# A step longer than this many usual ones is a flyback.
_FLYBACK = 2.5
# A scan has lines if this share of its steps is along one direction.
_IN_LINE = 0.6
# The frames may be early or late by this share of a line.
_MOST_OFFSET = 0.5
# Another pairing must be this many standard deviations better than the stated one.
_SIGNIFICANT = 3.0
_FEWEST_FRAMES = 30
# So many lines are looked at, and no fewer frames than this.
_LINES = 8
_LEAST_LOOKED_AT = 200


class Pairing(NamedTuple):
    """Another way in which the frames may go with the positions."""

    offset: int = 0
    """Frame n was taken at position n + offset."""
    width: int | None = None
    """The frames of a line."""

    def __str__(self) -> str:
        if self.width:
            return f"the frames come in lines of {self.width}"
        return f"the frames are {abs(self.offset)} {'ahead of' if self.offset > 0 else 'behind'} their positions"


def step_directions(positions: Float[np.ndarray, "frames axes"]) -> Int[np.ndarray, " steps"] | None:
    """For each step, +1 or −1 along a line, and 0 for a flyback or a turn. None if the scan has no lines."""
    if positions.shape[1] != 2 or len(positions) < _FEWEST_FRAMES:
        return None
    steps = np.diff(positions, axis=0) @ np.array([1j, 1])
    usual = np.median(abs(steps))
    is_short = (abs(steps) < _FLYBACK * usual) & (abs(steps) > 0)
    along = (steps * np.sqrt(np.sum(steps[is_short] ** 2) + 1e-30).conj()).real
    is_in_line = is_short & (abs(along) > 0.7 * abs(steps) * abs(np.sum(steps[is_short] ** 2)) ** 0.5)
    directions = (np.sign(along) * is_in_line).astype(int)
    is_steady = np.mean(directions[1:] * directions[:-1] > 0) > _IN_LINE**2
    return directions if is_in_line.mean() > _IN_LINE and is_steady and not is_in_line.all() else None


def line_length(directions: Int[np.ndarray, " steps"]) -> int:
    """How many frames a usual line has."""
    ends = np.flatnonzero(directions == 0)
    return int(np.median(np.diff(ends, prepend=-1)))


def frames_to_look_at(directions: Int[np.ndarray, " steps"]) -> int:
    """How many of the scan's first frames `other_pairing` needs."""
    return min(max(_LINES * line_length(directions), _LEAST_LOOKED_AT), len(directions) + 1)


def other_pairing(
    frames: Float[np.ndarray, "frames rows columns"],
    directions: Int[np.ndarray, " steps"],
    widths: tuple[int, ...] = (),
) -> Pairing | None:
    """What the scan's first frames suggest in place of the stated pairing. The specimen's edges can mislead it.

    Args:
        directions: Those of all the scan's steps.
        widths: The other lengths that a line may have.
    """
    count = len(frames) - 1
    numbers = np.arange(count)
    evidence = _evidence(_coefficients(frames), directions[:count])
    line = line_length(directions)
    reach = range(1, int(_MOST_OFFSET * line) + 1)
    # A raster repeats itself after two lines, whether or not it snakes.
    extended = np.pad(directions, line, "edge")
    if len(directions) >= 2 * line:
        extended = np.r_[directions[line : 2 * line], directions, directions[-2 * line : -line]]
    offsets = [sign * n for n in reach for sign in (1, -1)]
    others = {Pairing(offset): extended[line + offset + numbers] for offset in offsets}
    others |= {Pairing(width=width): directions[0] * ((numbers + 1) % width > 0) for width in widths}
    stated = evidence[directions[:count], numbers]
    spread = stated[directions[:count] != 0].std() + 1e-30

    def significance(pairing: Pairing) -> float:
        gains = (evidence[others[pairing], numbers] - stated)[others[pairing] != directions[:count]]
        return float(gains.sum() / (spread * max(len(gains), 1) ** 0.5))

    best = max(others, key=significance, default=None)
    return best if best is not None and significance(best) > _SIGNIFICANT else None


def _coefficients(frames: Float[np.ndarray, "frames rows columns"]) -> Complex[np.ndarray, "frames lags"]:
    """Of each frame's transform, less their mean over the frames and with unit variance."""
    rows, columns = (
        np.eye(min(side, _SIDE), dtype=frames.dtype)[:, np.arange(side) * min(side, _SIDE) // side]
        for side in frames.shape[1:]
    )
    roots = np.sqrt(rows @ np.fmax(frames, 0) @ columns.T)
    roots = roots / (np.linalg.norm(roots, axis=(1, 2), keepdims=True) + 1e-30)
    spectra = np.fft.rfft2(roots)[:, np.arange(-_LAGS, _LAGS + 1) % roots.shape[1], : _LAGS + 1].reshape(len(roots), -1)
    spectra = spectra - spectra.mean(axis=0)
    return spectra / (spectra.std(axis=0) + 1e-30)


def _evidence(
    coefficients: Complex[np.ndarray, "frames lags"], directions: Int[np.ndarray, " steps"]
) -> Float[np.ndarray, "3 steps"]:
    """For the directions 0, +1 and −1: the log-likelihood of each pair of frames, over that of unrelated ones."""
    products = coefficients[1:] * coefficients[:-1].conj()
    powers = abs(coefficients[1:]) ** 2 + abs(coefficients[:-1]) ** 2
    forwards = np.where(directions[:, None] > 0, products, products.conj())[directions != 0]
    factor = 0.98 * forwards.sum(axis=0) / (powers[directions != 0].sum(axis=0) / 2 + 1e-30)
    left = 1 - abs(factor) ** 2

    def log_ratio(factor: np.ndarray) -> np.ndarray:
        return np.sum((2 * (factor.conj() * products).real - abs(factor) ** 2 * powers) / left - np.log(left), axis=1)

    return np.stack([np.zeros(len(products)), log_ratio(factor), log_ratio(factor.conj())])
