"""Pictures of results."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex

from ..analysis.resolution import Resolution
from ..analysis.unwrap import unwrapped_phase
from ..io.writing.atomic import replacing
from ..solvers.result import Result
from .fitted import fitted_panels
from .panels import add_scale_bar, colour_limits, new_figure, show_complex, show_real
from .slices import slice_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(result: Result, resolution: Resolution | None = None) -> "Figure":
    """A Matplotlib figure of the amplitude, the unwrapped phase, the probe, the convergence, and what else was fitted.

    With a resolution, its ring correlation is drawn too.
    """
    panels: list[Callable] = [
        *([] if resolution is None else [functools.partial(_show_rings, resolution)]),
        *slice_panels(result),
        *fitted_panels(result),
    ]
    rows = 2 if len(panels) <= 4 else 3
    # Fixed margins and plain tick labels save time, which every run spends on this picture.
    figure, grid = new_figure(rows, math.ceil((4 + len(panels)) / rows), 4.2 if not panels else 3.5, fitted=False)
    figure.subplots_adjust(0.05, 0.06, 0.97, 0.96, 0.25, 0.28)
    (amplitude, phase), (probe, convergence) = grid[:2, :2]
    for axes, panel in itertools.zip_longest([*grid[:2, 2:].T.flat, *grid[2:].flat], panels):
        axes.remove() if panel is None else panel(axes)
    x, lit = np.asarray(result.object), None if result.lit is None else np.asarray(result.lit)
    show_real(amplitude, np.abs(x), "amplitude", "gray", lit)
    title = "phase (rad)" if result.slices is None else "phase, summed over the slices (rad)"
    show_real(phase, unwrapped_phase(result), title, "cividis", lit)
    if result.pixel_size is not None and x.ndim == 2:
        for axes in (amplitude, phase):
            add_scale_bar(axes, x.shape[1], np.asarray(result.pixel_size))
    show_complex(probe, np.asarray(result.probe[0]), "probe")
    history = np.asarray(result.history)
    steps = np.flatnonzero(history > 0)
    convergence.plot(steps + 1, history[steps], ".-")
    convergence.set(title="convergence", xlabel="step", yscale="log" if len(steps) else "linear")
    convergence.yaxis.set_major_formatter("{x:.3g}")
    convergence.yaxis.set_minor_formatter("{x:.3g}" if len(steps) and np.ptp(np.log10(history[steps])) < 1 else "")
    convergence.set_ylabel("residual" if result.solver == "Auto" and result.residual is not None else "misfit")
    return figure


def _show_rings(found: Resolution, axes: "Axes") -> None:
    axes.plot(found.frequencies, found.correlation, found.frequencies, found.threshold, "k:")
    said = "no resolution" if np.isinf(found.pixels) else f"{found.pixels:.2f} pixels"
    axes.set(title=f"ring correlation: {said}", xlabel="cycles a pixel", ylim=(0, 1.05))


def plot_side_by_side(objects: Mapping[str, Complex[np.ndarray, "*shape"]], lit: np.ndarray | None = None) -> "Figure":
    """Objects in columns, amplitude above phase. The first sets the global phase and the colour scales."""
    figure, axes = new_figure(2, len(objects), side=3)
    first = np.asarray(next(iter(objects.values())))
    where = np.ones(first.shape, bool) if lit is None else lit
    first = first * np.exp(-1j * np.angle(first[where].sum()))
    for (top, bottom), (title, x) in zip(axes.T, objects.items(), strict=True):
        x = np.asarray(x) * np.exp(1j * np.angle(np.vdot(np.asarray(x)[where], first[where])))
        show_real(top, np.abs(x), f"{title}\namplitude", "gray", lit, colour_limits(np.abs(first), lit))
        show_real(bottom, np.angle(x), "phase (rad)", "cividis", lit, colour_limits(np.angle(first), lit))
    return figure


def save_picture(figure: "Figure", path: Path) -> None:
    """Write a PNG atomically."""
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=100, pil_kwargs={"compress_level": 3})
