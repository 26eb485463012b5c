"""Pictures of results."""

import dataclasses
import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..analysis.comparison import Comparison
from ..analysis.resolution import Resolution
from ..analysis.unwrap import unwrapped_phase
from ..io.writing.atomic import replacing
from ..io.writing.marks import MARK_KEY, Mark
from ..result.result import Result
from .comparison import plot_comparison
from .fitted import fitted_panels
from .panels import show_complex, show_object
from .slices import slice_panels
from .view import View, view_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches: the figure's width, and the heights of the large panels and of a row of small ones.
_WIDTH = 13.0
_LARGE = 6.0
_SMALL = 2.6
_MOST_ACROSS = 5
# A larger object is drawn from fewer of its pixels: drawing them all would take more memory than the fit.
_MOST_PIXELS = 2**21


def plot(result: Result | Comparison, resolution: Resolution | None = None) -> "Figure":
    """A Matplotlib figure of the unwrapped phase and the amplitude, and below them the probe and what else was fitted.

    With a resolution, its ring correlation is drawn too. An object of over two million pixels is drawn more coarsely.
    Of a `Comparison`, it shows the solvers' objects side by side.
    """
    if isinstance(result, Comparison):
        return plot_comparison(result)
    return _plot_result(jax.device_get(result), resolution)  # Each operation on JAX's arrays would compile a program.


def _plot_result(result: Result, resolution: Resolution | None) -> "Figure":
    from matplotlib.figure import Figure

    shown, view = _thinned(result)
    panels: list[Callable] = [
        lambda axes: show_complex(axes, np.asarray(result.probe[0]), "probe"),
        *([functools.partial(_show_history, result)] if np.sum(np.asarray(result.history) > 0) > 1 else []),
        *([] if resolution is None else [functools.partial(_show_rings, resolution)]),
        *([] if shown.uncertainty is None else [functools.partial(_show_uncertainty, shown, view)]),
        *slice_panels(shown, view),
        *fitted_panels(result),
    ]
    rows = math.ceil(len(panels) / _MOST_ACROSS)
    height = _LARGE + rows * _SMALL
    # Fixed margins save the time of a layout, which every run would spend.
    figure = Figure(figsize=(_WIDTH, height))
    border = rows * _SMALL / height
    large: Any = figure.add_gridspec(1, 2, left=0.02, right=0.95, bottom=border + 0.03, top=0.96, wspace=0.1).subplots()
    title = "phase (rad)" if result.slices is None else "phase, summed over the slices (rad)"
    show_object(large[0], unwrapped_phase(shown), title, view)
    show_object(large[1], np.abs(np.asarray(shown.object)), "amplitude", view)
    spaces = {"left": 0.04, "right": 0.96, "bottom": 0.45 / height, "top": border - 0.3 / height, "wspace": 0.4}
    small = figure.add_gridspec(rows, max(math.ceil(len(panels) / rows), 4), hspace=0.45, **spaces)  # type: ignore[arg-type]
    for n, panel in enumerate(panels):
        panel(axes := figure.add_subplot(small[n]))
        axes.title.set_fontsize(9)
        axes.tick_params(which="both", labelsize=8)
    return figure


def _thinned(result: Result) -> tuple[Result, View | None]:
    step = math.ceil((result.object.size / _MOST_PIXELS) ** 0.5) if result.object.ndim == 2 else 1
    if step > 1:
        images = {name: getattr(result, name) for name in ("object", "lit", "slices", "uncertainty")}
        result = dataclasses.replace(result, **{k: v[..., ::step, ::step] for k, v in images.items() if v is not None})
    view = view_for(result)
    return result, view and dataclasses.replace(view, step=step)


def _show_history(result: Result, axes: "Axes") -> None:
    history = np.asarray(result.history)
    steps = np.flatnonzero(history > 0)
    on_frames = result.solver == "Auto" and result.residual is not None
    axes.plot(steps + 1, history[steps])
    is_wide = np.ptp(np.log10(history[steps])) > 1
    title = f"residual {float(np.asarray(result.residual)):.4f}" if on_frames else "misfit"
    axes.set(title=title, xlabel="pass" if on_frames else "step", yscale="log" if is_wide else "linear")
    axes.yaxis.set_major_formatter("{x:.3g}")


def _show_uncertainty(result: Result, view: View | None, axes: "Axes") -> None:
    show_object(axes, np.asarray(result.uncertainty), "uncertainty of the phase (rad)", view)


def _show_rings(found: Resolution, axes: "Axes") -> None:
    axes.plot(found.frequencies, found.correlation, found.frequencies, found.threshold, "k:")
    said = "no resolution" if np.isinf(found.pixels) else f"{found.pixels:.2f} pixels"
    axes.set(title=f"ring correlation: {said}", xlabel="cycles a pixel", ylim=(0, 1.05))


def save_picture(figure: "Figure", path: Path, mark: Mark) -> None:
    """Write a PNG atomically, under a name that has been checked."""
    with replacing(path) as file:
        figure.savefig(
            file, format="png", dpi=100, metadata={MARK_KEY: mark.as_text()}, pil_kwargs={"compress_level": 1}
        )
