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
    AMBIGUOUS = 2048

    @property
    def advice(self) -> list[str]:
        """The cause of each flag, and what to try."""
        return [one_warning(flag) for flag in self]


# Of several flags, the first in this order is the likeliest to have caused the others.
_ADVICE = {
    Status.NOT_FINITE: "The result is not finite. Look for NaN or infinity in the data and the window.",
    Status.UNFINISHED: "This is a fit in progress. Go on from it with --resume, or with start=.",
    Status.THICK: (
        "The specimen is thick: two slices predict the frames much better than one, so this image is not its "
        "projection. Give --slices, such as --slices 8, or Auto(slices=8)."
    ),
    Status.LOW_OVERLAP: "Neighbouring frames overlap too little, so the object is poorly determined even if it fits.",
    Status.UNRELIABLE: "The image may be mostly noise: the frames hold too little signal to confirm it.",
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
    Status.AMBIGUOUS: "The image may be wrong, though it explains the frames.",
    Status.AMBIGUOUS_SIGN: "The phase may have the wrong sign.",
}


class Geometry(enum.Enum):
    """The kinds of experiment that need different remedies."""

    SCAN = enum.auto()
    PERIODIC = enum.auto()
    ELECTRON_RASTER = enum.auto()
    LED_ARRAY = enum.auto()


_REMEDIES = {
    Status.ABOVE_NOISE: dict.fromkeys(
        Geometry, "The positions or the probe are the likeliest cause: check their order and unit with `ptyjax info`."
    ),
    Status.AMBIGUOUS: {Geometry.PERIODIC: "It is a local minimum: use the default solver."},
    Status.LOW_OVERLAP: {
        Geometry.SCAN: "Check the unit of the positions. If the real beam is wider than the fitted one, give --probe.",
        Geometry.PERIODIC: "Use smaller steps, or a wider window.",
        Geometry.ELECTRON_RASTER: "Check --step. Scan in smaller steps, or further from focus; or try --slices.",
        Geometry.LED_ARRAY: "The LEDs must be closer together, higher, or lit fewer at once.",
    },
    Status.UNRELIABLE: {
        Geometry.SCAN: "Use a higher dose, or give a known probe with --probe and --fixed-probe.",
        Geometry.PERIODIC: "Use less noise, or a wider window.",
        Geometry.ELECTRON_RASTER: "Use a higher dose, or a coarser pixel with --crop.",
        Geometry.LED_ARRAY: "Expose the images for longer.",
    },
}
_WITH_CAUSE = Status.ABOVE_NOISE | Status.AMBIGUOUS | Status.AMBIGUOUS_SIGN


def first_flag(status: Status) -> Status:
    """The flag that best explains the others."""
    return next((flag for flag in _ADVICE if flag in status), Status.OK)


def one_warning(status: Status, cause: str = "", geometry: Geometry = Geometry.SCAN) -> str:
    """That of the first flag, with its cause if one is known, or else with the usual remedy."""
    first = first_flag(status)
    remedy = cause if cause and first in _WITH_CAUSE else _REMEDIES.get(first, {}).get(geometry, "")
    return f"{_ADVICE[first]} {remedy}".rstrip()


def flags(conditions: Mapping[Status, Bool[ArrayLike, ""]]) -> Int[Array, ""]:
    """The status whose flags are those with a true condition."""
    bits = sum((holds * np.int32(flag) for flag, holds in conditions.items()), np.int32(0))
    return bits.astype(np.int32)  # type: ignore[return-value]


def worst_of(statuses: Int[ArrayLike, "..."]) -> Status:
    """Every flag that holds for any member of a batch."""
    return Status(int(np.bitwise_or.reduce(np.asarray(statuses), axis=None)))
