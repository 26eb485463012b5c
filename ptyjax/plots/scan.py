"""The picture of a scan before any fit."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..io.dataset import Dataset
from ..model.propagation import NearField
from .panels import new_figure, show_real

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _centred(frame: Float[np.ndarray, "*detector"], data: Dataset) -> Float[np.ndarray, "*detector"]:
    return frame if data.scan.centered or isinstance(data.scan.propagator, NearField) else np.fft.fftshift(frame)


def mean_frame(data: Dataset) -> Float[np.ndarray, "*detector"]:
    """The mean frame, centred, with zero in bad pixels."""
    return _centred(np.nansum(data.intensities, axis=0) / len(data.intensities), data)


def plot_scan(data: Dataset) -> "Figure":
    """The mean frame, one frame with its bad pixels left blank, and the counts at each position."""
    figure, ((mean, one, places),) = new_figure(1, 3)
    frames, positions = data.intensities, data.scan.positions
    floor = 1e-4 * np.nanmax(frames)
    show_real(mean, np.log10(np.maximum(mean_frame(data), floor)), "log₁₀ of the mean frame", "viridis")
    show_real(
        one, np.log10(np.maximum(_centred(frames[len(frames) // 2], data), floor)), "and of the middle one", "viridis"
    )
    totals = np.nansum(frames, axis=tuple(range(1, frames.ndim)))
    dots = places.scatter(positions[:, -1], positions[:, -2] if frames.ndim > 2 else totals, c=totals, s=12)
    places.set(title="counts at each position", xlabel="column")
    if frames.ndim > 2:
        places.set(ylabel="row", aspect="equal")
        places.invert_yaxis()
    figure.colorbar(dots, ax=places, shrink=0.8)
    return figure
