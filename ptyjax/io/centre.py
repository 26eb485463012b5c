"""Whether zero frequency is in the middle of a frame or at its start, when the file does not say."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Inexact, Real

from ..model.scan import Scan
from ..solvers.auto import reconstruct
from ..solvers.problem import pose

# The light must lean this far towards the middle or the corners, on a scale from −1 to 1, to settle the question.
_CLEAR_LEAN = 0.05


def find_centring(
    intensities: Real[np.ndarray, "frames *detector"],
    probe: Inexact[np.ndarray, "..."] | None,
    scan: Callable[[bool], Scan],
) -> tuple[bool, str]:
    """Return whether the frames are centred, and a note that says how that was found."""
    problem = pose(intensities, probe, scan(False))
    if problem.can_be_lifted:  # A white object spreads its light evenly, but only one layout closes round the torus.
        first, middle = (float(reconstruct(intensities, probe, scan=scan(c)).misfit) for c in (False, True))
        if max(first, middle) > 1.05 * min(first, middle):
            return middle < first, _note(middle < first, f"the misfit is {first:.3g} against {middle:.3g} if centred")
    mean = np.asarray(problem.frames).mean(axis=0)
    lean = _lean(mean if problem.scan.mask is None else np.where(problem.scan.mask, 0, mean))
    if abs(lean) < _CLEAR_LEAN:
        return False, _note(False, "this is only assumed, since the light is spread evenly; add the key 'centered'")
    return lean < 0, _note(lean < 0, "that is where the light is")


def _lean(frame: Real[np.ndarray, "*detector"]) -> float:
    """1 if all light is at index 0, and −1 if all is in the middle."""
    waves = [np.cos(2 * np.pi * k / n) for k, n in zip(np.indices(frame.shape), frame.shape, strict=True)]
    return float(np.sum(frame * np.mean(waves, axis=0)) / np.abs(frame).sum())


def _note(centered: bool, reason: str) -> str:
    return f"zero frequency is {'in the middle' if centered else 'at the start'} of a frame: {reason}"
