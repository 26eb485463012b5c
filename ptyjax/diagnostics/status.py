"""What is wrong with a result, and what to try."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .noise import Noise
from .prediction import Prediction
from .residuals import Residuals


class Status(enum.IntFlag):
    """What is wrong with a result. Several may hold at once."""

    OK = 0
    NOT_FINITE = 1
    ABOVE_NOISE = 2
    LOST_DIAGONALS = 4
    DISCONNECTED = 8
    LOW_OVERLAP = 16
    UNDERSAMPLED = 32
    UNFINISHED = 64
    UNRELIABLE = 128
    THICK = 256
    COARSE_STEP = 512

    @property
    def advice(self) -> list[str]:
        """The cause of each flag, and what to try."""
        return [_ADVICE[flag] for flag in self]


_ADVICE = {
    Status.NOT_FINITE: "The result is not finite. Look for NaN or infinity in the data and the window.",
    Status.ABOVE_NOISE: (
        "The fit did not reach the noise, so the image may be wrong. After a direct solver or Wirtinger Flow, try the "
        "default solver. After that, check the orientation (--orientation auto), the positions and their unit, the "
        "centring and the mask, and leave out flags that fix the probe or forbid an effect."
    ),
    Status.UNRELIABLE: (
        "A second fit, from a flat start and half of the pixels, gives another image, so the data do not determine it. "
        "Use more dose or a smaller step, give a known probe with --probe, or add a prior."
    ),
    Status.THICK: (
        "The specimen is thick: two slices predict the frames much better than one, so this image is not its "
        "projection. Give --slices, such as --slices 8, or Auto(slices=8)."
    ),
    Status.COARSE_STEP: (
        "The step is above λ / 4α, too coarse for a direct method, so fine detail is folded or lost. The default "
        "solver has no such limit."
    ),
    Status.LOST_DIAGONALS: "The threshold removed whole diagonals, which cannot be completed. Try a smaller epsilon.",
    Status.UNFINISHED: "This is a fit in progress. Go on from it with --resume, or with start=.",
    Status.LOW_OVERLAP: (
        "Neighbouring frames hardly overlap, so the object is poorly determined even where it fits. Check the unit of "
        "the positions, or scan with a smaller step."
    ),
    Status.UNDERSAMPLED: (
        "The probe reaches the edge of its window, so the detector samples its far field too coarsely. Bin less, move "
        "the detector back, or use a smaller beam."
    ),
    Status.DISCONNECTED: (
        "A dark gap wider than the window parts the object, so the phase of one part against another is arbitrary. "
        "Only a wider window can relate them."
    ),
}


def flags(conditions: Mapping[Status, Bool[ArrayLike, ""]]) -> Int[Array, ""]:
    """The status whose flags are those with a true condition."""
    bits: Any = sum(holds * np.int32(flag) for flag, holds in conditions.items())
    return bits.astype(np.int32)


class Evidence(NamedTuple):
    """What speaks for and against a fit on the frames."""

    left: Residuals
    noise: Noise
    judged: Prediction
    held_out: bool
    """Whether it was judged on frames that it had not seen."""
    fixed_probe: bool
    overlap: Float[Array, ""]
    """How many frames share a pixel, along each axis."""
    at_edge: Float[Array, ""]
    """The share of the probe's power that the detector may sample too coarsely."""


def status_of(found: Evidence) -> Int[Array, ""]:
    misfit, ratio, (unexplained, confirmed) = found.left.misfit, found.noise.ratio, found.judged
    above = (ratio > 2) & ((unexplained > 0.02) | found.fixed_probe) | (unexplained > 0.1)
    return flags(
        {
            Status.NOT_FINITE: ~(misfit < np.inf),
            Status.ABOVE_NOISE: above & (misfit > 1e-3),
            Status.LOW_OVERLAP: found.overlap < 1.35,
            Status.UNDERSAMPLED: found.at_edge > 0.08,
        }
    )
