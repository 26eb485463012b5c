"""The picture of a scan before any fit."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from ..data.stack import as_stack, in_chunks
from ..instruments.leds.array import LedArray
from ..instruments.stem.pictures import first_pictures
from ..io.dataset import Dataset
from ..io.preparing.microscope import changed
from ..model.propagation import NearField
from ..solvers.problem import instrument_of
from .panels import add_scale_bar, new_figure, show_complex, show_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _centred(frame: Float[np.ndarray, "*detector"], data: Dataset) -> Float[np.ndarray, "*detector"]:
    return frame if data.scan.centered or isinstance(data.scan.propagator, NearField) else np.fft.fftshift(frame)


class Census(NamedTuple):
    """What one pass over the frames shows."""

    mean: Float[np.ndarray, "*detector"]
    """Centred, with zero in bad pixels."""
    totals: Float[np.ndarray, " frames"]
    missing: int
    negative: int


def census(data: Dataset) -> Census:
    """Count a few frames at a time, so that a scan of any size will do."""
    whole = np.zeros(data.intensities.shape[1:])
    totals = []
    missing = 0
    negative = 0
    for frames in in_chunks(data.intensities):
        whole += np.nansum(frames, axis=0)
        totals.append(np.nansum(frames, axis=tuple(range(1, frames.ndim))))
        missing = missing + int(np.isnan(frames).sum())
        negative = negative + int(np.sum(frames < 0))
    return Census(_centred(whole / len(data.intensities), data), np.concatenate(totals), missing, negative)


def plot_scan(data: Dataset, counted: Census) -> "Figure":
    """The mean frame, one frame with its bad pixels left blank, and the counts at each position.

    A calibrated cube also gets its first images.
    """
    pictures = _first_images(data)
    figure, grid = new_figure(2, 4, 3.5) if pictures else new_figure(1, 3)
    mean, one, by_position = grid[-1, :3]
    for axes, (title, (image, pixel)) in zip(grid[0], pictures.items(), strict=False):
        show_real(axes, image, title)
        add_scale_bar(axes, image.shape[1], np.full(2, pixel))
    if pictures:
        show_complex(grid[1, 3], np.asarray(data.probe), "probe")
    frames = data.intensities
    positions = data.scan.positions
    floor = 1e-4 * counted.mean.max()
    totals = counted.totals
    show_real(mean, np.log10(np.maximum(counted.mean, floor)), "log₁₀ of the mean frame", "viridis")
    show_real(
        one, np.log10(np.maximum(_centred(frames[len(frames) // 2], data), floor)), "and of the middle one", "viridis"
    )
    if isinstance(instrument := instrument_of(data.scan), LedArray):
        _show_leds(by_position, *instrument.chart(as_stack(frames), totals))
        return figure
    dots = by_position.scatter(positions[:, -1], positions[:, -2] if counted.mean.ndim > 1 else totals, c=totals, s=12)
    by_position.set(title="counts at each position", xlabel="column")
    if counted.mean.ndim > 1:
        by_position.set(ylabel="row", aspect="equal")
        by_position.invert_yaxis()
    figure.colorbar(dots, ax=by_position, shrink=0.8)
    return figure


def _first_images(data: Dataset) -> dict[str, tuple[np.ndarray, float]]:
    """By title, each with its pixel in metres."""
    known = data.calibration
    if known is None:
        return {}
    frames = as_stack(data.intensities)
    if not data.scan.centered:
        frames = as_stack(changed(frames, lambda some: np.fft.fftshift(some, (1, 2))))
    titles = ("bright field", "dark field", "integrated centre of mass (rad)", "single sideband (rad)")
    return {
        title: (image, float(known.step)) for title, image in zip(titles, first_pictures(frames, known), strict=True)
    }


def _show_leds(axes: "Axes", sines: Float[np.ndarray, "leds 2"], bright: np.ndarray, aperture: float) -> None:
    rim = aperture * np.exp(1j * np.linspace(0, 2 * np.pi, 100))
    axes.plot(rim.real, rim.imag, "k", label="aperture")
    for label, some, colour in (("bright image", bright, "orange"), ("dark image", ~bright, "gray")):
        axes.scatter(sines[some, 1], sines[some, 0], c=colour, s=14, label=label)
    axes.set(title="the LEDs, as the images locate them", xlabel="sine", aspect="equal")
    axes.invert_yaxis()
    axes.legend(loc="upper right", fontsize=8)
