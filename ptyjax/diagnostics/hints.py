"""The faults that `load` mends, for frames that came as an array and were fitted as they are."""

import numpy as np
from jaxtyping import Float

from ..data.stack import Stack, sample_of
from .linearity import may_be_compressed
from .pairing import frames_to_look_at, other_pairing, step_directions
from .patterns import find_gaps, find_widths

_LOAD = "`load` and the command mend that."


def hint_from(frames: Stack, positions: Float[np.ndarray, "frames axes"]) -> str:
    """The likeliest of them in words, or nothing. The frames have zero frequency first."""
    if len(frames.shape) != 3:
        return ""
    sample = np.fft.fftshift(frames[sample_of(frames.shape)], (1, 2))
    if may_be_compressed(sample):
        return f"The frames' noise is not that of counts: they may be amplitudes or logarithms. {_LOAD}"
    if find_gaps(sample).any():
        return f"A part of the detector is always zero, and may be dead: mask it. {_LOAD}"
    if max(widths.max() for widths in find_widths(sample)) > 1:
        return f"The pixels at a seam of the detector are wider than the rest: split them. {_LOAD}"
    directions = step_directions(positions)
    if directions is not None and (pairing := other_pairing(frames[: frames_to_look_at(directions)], directions)):
        return f"It looks as if {pairing}. {_LOAD}"
    return ""
