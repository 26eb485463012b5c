"""Pictures of results."""

import dataclasses
import functools
import io
import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..analysis.comparison import Comparison
from ..analysis.resolution import Resolution
from ..analysis.unwrap import unwrapped_phase
from ..analysis.view import View, view_for
from ..analysis.volume import Volume
from ..errors import InputError
from ..io.writing.atomic import replacing
from ..io.writing.marks import MARK_KEY, Mark
from ..numerics.unwrap import unwrapped
from ..result.result import Result, origin_of
from ..status import Status
from .comparison import plot_comparison
from .fitted import fitted_panels
from .panels import Look, add_stage_axes, checked_look, new_figure, show_complex, show_object, show_real, show_rings
from .slices import slice_panels
from .volume import plot_volume

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches: the figure's width, and the heights of the large panels and of a row of small ones.
_WIDTH = 13.0
_LARGE = 6.0
_SMALL = 2.6
_MOST_ACROSS = 5
_WIDEST_SHEET = 30.0
# A larger object is drawn from fewer of its pixels: drawing them all would take more memory than the fit.
_MOST_PIXELS = 2**21


def plot(
    result: Result | Comparison | Volume | Sequence[Result],
    resolution: Resolution | None = None,
    *,
    cmap: str = "gray",
    limits: tuple[float, float] | None = None,
    region: tuple[slice, slice] | None = None,
) -> "Figure":
    """A Matplotlib figure of the unwrapped phase and the amplitude, and below them the probe and what else was fitted.

    Of several results it is a sheet of their phases, and of a `Comparison` it has the solvers' objects side by side.
    Of a `Volume` it has three cuts, whose `limits` are those of δ. An object of over two million pixels is drawn
    more coarsely.

    Args:
        resolution: If given, its ring correlation is drawn too.
        cmap: The name of a colour map of Matplotlib's, for the phase and the amplitude.
        limits: Those of the phase's colours, in radians. By default they leave out the most extreme 1%.
        region: The rows and the columns of the object to show, such as `np.s_[20:80, 40:100]`.
    """
    import matplotlib

    if isinstance(result, Comparison):
        return plot_comparison(result)
    look = checked_look(cmap, limits, region)
    if isinstance(result, Volume):
        return plot_volume(result, look)
    # Each operation on JAX's arrays would compile a program.
    if isinstance(result, Result):
        with matplotlib.rc_context({"axes.titley": 1.0}):  # Finding a free place for each title is slow.
            return _plot_result(jax.device_get(result), resolution, look)
    return plot_sheet({origin_of(one).get("scan", "") + f" ({n})": one for n, one in enumerate(result)}, look)


def plot_sheet(results: Mapping[str, Result], look: Look) -> "Figure":
    """The phase of each, under its title."""
    if not results or not all(isinstance(one, Result) for one in results.values()):
        raise InputError("'result' must be a Result, a Comparison, or a list of results")
    across = math.ceil(len(results) ** 0.5)
    figure, grid = new_figure(math.ceil(len(results) / across), across, min(4.2, _WIDEST_SHEET / across))
    for axes, (title, result) in zip(grid.ravel(), results.items(), strict=False):
        shown, view = _thinned(jax.device_get(result), look.region)
        status = Status(int(result.status)).name or "OK"
        show_object(axes, unwrapped_phase(shown), f"{title}\n{status}, phase (rad)", view, look.limits, look.cmap)
    for axes in grid.ravel()[len(results) :]:
        axes.set_axis_off()
    return figure


def _plot_result(result: Result, resolution: Resolution | None, look: Look) -> "Figure":
    from matplotlib.figure import Figure

    shown, view = _thinned(result, look.region)
    panels: list[Callable] = [
        lambda axes: show_complex(axes, np.asarray(result.probe[0]), "probe"),
        *([functools.partial(_show_history, result)] if np.sum(np.asarray(result.history) > 0) > 1 else []),
        *([] if resolution is None else [functools.partial(show_rings, resolution)]),
        *([] if shown.uncertainty is None else [functools.partial(_show_uncertainty, shown, view)]),
        *slice_panels(shown, view),
        *fitted_panels(result),
    ]
    rows = math.ceil(len(panels) / _MOST_ACROSS)
    height = _LARGE + rows * _SMALL
    # Fixed margins save the time of a layout, which every run would spend.
    figure = Figure(figsize=(_WIDTH, height))
    border = rows * _SMALL / height
    edges: dict[str, Any] = {"left": 0.04, "right": 0.94, "bottom": border + 0.06, "top": 0.96, "wspace": 0.22}
    large: Any = figure.add_gridspec(1, 2, **edges).subplots()
    title = "phase (rad)" if result.slices is None else "phase, summed over the slices (rad)"
    show_object(large[0], unwrapped_phase(shown), title, view, look.limits, look.cmap)
    show_object(large[1], np.abs(np.asarray(shown.object)), "amplitude", view, colours=look.cmap)
    if view is not None and view.corner is not None:
        for axes in large:
            add_stage_axes(axes, view)
    spaces = {"left": 0.04, "right": 0.95, "bottom": 0.45 / height, "top": border - 0.3 / height, "wspace": 0.4}
    small = figure.add_gridspec(rows, max(math.ceil(len(panels) / rows), 4), hspace=0.45, **spaces)  # type: ignore[arg-type]
    for n, panel in enumerate(panels):
        panel(axes := figure.add_subplot(small[n]))
        axes.title.set_fontsize(9)
        axes.tick_params(which="both", labelsize=8)
    return figure


def _thinned(result: Result, region: tuple[slice, ...] | None) -> tuple[Result, View | None]:
    pixels = np.broadcast_to(False, result.object.shape)[region or ...].size if result.object.ndim == 2 else 1
    step = max(math.ceil((pixels / _MOST_PIXELS) ** 0.5), 1)
    view = view_for(result, region, step)
    if step > 1:
        images = {name: getattr(result, name) for name in ("object", "lit", "slices", "uncertainty", "empty")}
        result = dataclasses.replace(result, **{k: v[..., ::step, ::step] for k, v in images.items() if v is not None})
    return result, view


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


def warm_up() -> None:
    """Load Matplotlib, its fonts, its PNG writer and what unwraps a phase, as a first picture would."""
    phase = unwrapped(np.exp(2j * np.indices((4, 4)).prod(axis=0)), np.ones((4, 4), bool))
    figure, grid = new_figure(1, 1, side=1.0)
    figure.set_layout_engine("none")
    show_real(grid[0, 0], phase, "phase")
    figure.savefig(io.BytesIO(), format="png")


def save_picture(figure: "Figure", path: Path, mark: Mark) -> None:
    """Write a picture atomically, under a name that has been checked. It is a PNG unless the name says PDF or SVG."""
    formats: dict[str, dict[str, Any]] = {
        ".pdf": {"format": "pdf", "metadata": {"Subject": mark.as_word()}},
        ".svg": {"format": "svg", "metadata": {"Description": mark.as_word()}},
    }
    png = {"format": "png", "metadata": {MARK_KEY: mark.as_text()}, "pil_kwargs": {"compress_level": 1}}
    with replacing(path) as file:
        figure.savefig(file, dpi=100, **formats.get(path.suffix.lower(), png))
