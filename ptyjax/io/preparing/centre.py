"""Whether zero frequency is in the middle of a frame or at its start, when the file does not say."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Inexact

from ...auto.reconstruct import reconstruct
from ...model.scan import Scan
from ...solvers.problem import pose

# The light must lean this far towards the middle or the corners, on a scale from −1 to 1, to settle the question.
_CLEAR_LEAN = 0.05


def centred_by_counts(mean: Float[np.ndarray, "*detector"]) -> tuple[bool, str]:
    """Whether the mean frame's light is in the middle, and a note that says so."""
    waves = [np.cos(2 * np.pi * k / n) for k, n in zip(np.indices(mean.shape), mean.shape, strict=True)]
    lean = np.sum(mean * np.mean(waves, axis=0)) / np.abs(mean).sum()
    if not abs(lean) > _CLEAR_LEAN:
        return False, _note(False, "this is only assumed, since the light is spread evenly; see --centered")
    return bool(lean < 0), _note(lean < 0, "that is where the light is")


def centred_by_fit(
    frames: Float[np.ndarray, "frames *detector"],
    probe: Inexact[np.ndarray, "..."] | None,
    scan: Callable[[bool], Scan],
) -> tuple[bool, str] | None:
    """A white object spreads its light evenly, but in the paper's setting only one layout closes round the torus."""
    if not scan(False).periodic or not pose(frames, probe, scan(False)).can_be_lifted:
        return None
    first, middle = (float(reconstruct(frames, probe, scan=scan(centered)).misfit) for centered in (False, True))
    if max(first, middle) < 1.05 * min(first, middle):
        return None
    return middle < first, _note(middle < first, f"the misfit is {first:.3g}, against {middle:.3g} if centred")


def _note(centered: bool, reason: str) -> str:
    return f"zero frequency is {'in the middle' if centered else 'at the start'} of a frame: {reason}"
