"""What is wrong with a result, and what to try."""

import enum
from collections.abc import Mapping

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int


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
    if first is Status.ABOVE_NOISE:
        return f"{_ADVICE[first]} {cause or _USUAL_CAUSE}"
    return _ADVICE[first]


def flags(conditions: Mapping[Status, Bool[ArrayLike, ""]]) -> Int[Array, ""]:
    """The status whose flags are those with a true condition."""
    bits = sum((holds * np.int32(flag) for flag, holds in conditions.items()), np.int32(0))
    return bits.astype(np.int32)  # type: ignore[return-value]


def worst_of(statuses: Int[ArrayLike, "..."]) -> Status:
    """Every flag that holds for any member of a batch."""
    return Status(int(np.bitwise_or.reduce(np.asarray(statuses), axis=None)))
