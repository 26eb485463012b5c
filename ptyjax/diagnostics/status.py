"""What is wrong with a result, and what to try."""

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .noise import Noise
from .prediction import CONFIRMED, UNEXPLAINED, Prediction
from .residuals import Residuals

# A fit may miss the first share of the frames that it has seen. With a fixed probe, and above so many times the noise,
# it may miss only the last.
_UNEXPLAINED_OF_SEEN, _NOISE_RATIO, _SOME = 0.1, 2.0, 0.002
# A fit with a smaller misfit is as good as exact.
_EXACT = 1e-3
# A prior makes an image smooth enough to be borne out, however little of it there is. So this much is needed too.
_INFORMATION = 1.0
# The share of the probe's power at the rim of its window above which the detector samples it too coarsely.
_MOST_AT_EDGE = 0.08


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
    AMBIGUOUS_SIGN = 1024

    @property
    def advice(self) -> list[str]:
        """The cause of each flag, and what to try."""
        return [_ADVICE[flag] for flag in self]


# Of several flags, the first in this order is the likeliest to have caused the others.
_ADVICE = {
    Status.NOT_FINITE: "The result is not finite. Look for NaN or infinity in the data and the window.",
    Status.UNFINISHED: "This is a fit in progress. Go on from it with --resume, or with start=.",
    Status.THICK: (
        "The specimen is thick: two slices predict the frames much better than one, so this image is not its "
        "projection. Give --slices, such as --slices 8, or Auto(slices=8)."
    ),
    Status.LOW_OVERLAP: (
        "Neighbouring frames overlap too little, so the object is poorly determined even where it fits. Check the unit "
        "of the positions. If the real beam is wider, give --probe, or --slices for a thick specimen. LEDs must be "
        "closer together, higher, or lit fewer at once."
    ),
    Status.UNRELIABLE: (
        "The image may be mostly noise: the frames hold too little signal to confirm it. Use a higher dose, or give a "
        "known probe with --probe."
    ),
    Status.UNDERSAMPLED: (
        "The probe reaches the edge of its window, so the detector samples its far field too coarsely. Bin less, move "
        "the detector back, or use a smaller beam."
    ),
    Status.LOST_DIAGONALS: "The threshold removed whole diagonals, which cannot be completed. Try a smaller epsilon.",
    Status.COARSE_STEP: (
        "The step is above λ / 4α, too coarse for a direct method, so fine detail is folded or lost. The default "
        "solver has no such limit."
    ),
    Status.DISCONNECTED: (
        "A dark gap wider than the window parts the object, so the phase of one part against another is arbitrary. "
        "Only a wider window can relate them."
    ),
    Status.ABOVE_NOISE: "The image may be wrong: it does not explain the frames.",
    Status.AMBIGUOUS_SIGN: "The phase may have the wrong sign.",
}
_USUAL_CAUSE = "The positions or the probe are the likeliest cause: check their order and unit with `ptyjax info`."


def one_warning(status: Status, cause: str) -> str:
    """That of the flag that best explains the others. A misfit comes with its cause, if one is known."""
    first = next(flag for flag in _ADVICE if flag in status)
    if first is Status.AMBIGUOUS_SIGN:
        return f"{_ADVICE[first]} {cause}"
    return _ADVICE[first] + f" {cause or _USUAL_CAUSE}" * (first is Status.ABOVE_NOISE)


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
    worst: Float[Array, ""]
    """The share that is unexplained in the frames that it fits worst, if they stand apart."""
    fixed_probe: bool
    contradicted: bool
    """Whether the frames contradict a geometry that was stated."""
    overlap: Float[Array, ""]
    """How many frames share a pixel, along each axis, over how many should."""
    information: Float[Array, ""]
    """That of all frames, for each pixel of the lit region."""
    at_edge: Float[Array, ""]
    """The share of the probe's power that the detector may sample too coarsely."""
    convinced_at_once: bool = True
    """Whether it predicted the held-out frames before any effect was tried."""
    gains_by_slices: bool = False
    sign_warning: str = ""
    """Why the phase may have the wrong sign, if it may."""

    @property
    def is_explained_away(self) -> Bool[Array, ""]:
        """A frame's own numbers are fitted to it even while it is held out. A fit that needs them must do better."""
        return (self.judged.unexplained > _UNEXPLAINED_OF_SEEN) & (not self.convinced_at_once)

    @property
    def is_wrong_in_part(self) -> Bool[Array, ""]:
        return self.worst > _UNEXPLAINED_OF_SEEN


def status_of(found: Evidence) -> Int[Array, ""]:
    misfit, ratio, (unexplained, confirmed, *_) = found.left.misfit, found.noise.ratio, found.judged
    misses = unexplained > (UNEXPLAINED if found.held_out else _UNEXPLAINED_OF_SEEN)
    misses = misses | (ratio > _NOISE_RATIO) & found.fixed_probe & (unexplained > _SOME) | found.contradicted
    misses = misses | found.is_wrong_in_part | found.is_explained_away
    is_faint = ~(confirmed > CONFIRMED) | (found.information < _INFORMATION)
    return flags(
        {
            Status.NOT_FINITE: ~(misfit < np.inf),
            Status.ABOVE_NOISE: misses & (misfit > _EXACT),
            Status.UNRELIABLE: is_faint & ~misses & (misfit > _EXACT),
            Status.LOW_OVERLAP: found.overlap < 1,
            Status.UNDERSAMPLED: found.at_edge > _MOST_AT_EDGE,
            Status.THICK: found.gains_by_slices,
            Status.AMBIGUOUS_SIGN: bool(found.sign_warning),
        }
    )
