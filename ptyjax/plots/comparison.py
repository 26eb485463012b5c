"""Several solvers' objects side by side."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Complex

from .panels import colour_limits, new_figure, show_object
from .view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Compared(NamedTuple):
    objects: dict[str, Complex[np.ndarray, "*shape"]]
    like: Complex[np.ndarray, "*shape"]
    """The one that they are aligned with. It sets the phase's colour scale."""
    phase: np.ndarray
    """Its unwrapped phase."""
    view: View | None
    curves: dict[str, list[tuple[float, float]]]
    measure: str
    """What the curves show against time."""


def show_phases(row: list["Axes"], compared: Compared) -> None:
    """On one colour scale, and without jumps where they agree."""
    _, like, phase, view, *_ = compared
    limits = colour_limits(phase if view is None else view.of(phase))
    for axes, (name, x) in zip(row, compared.objects.items(), strict=False):
        show_object(axes, phase + np.angle(x * like.conj()), f"{name}\nphase (rad)", view, limits)


def plot_comparison(compared: Compared) -> "Figure":
    """Phase above amplitude, and beside them each solver's progress."""
    figure, grid = new_figure(2, len(compared.objects) + 1, side=3.2)
    show_phases(list(grid[0]), compared)
    # One solver may find next to no absorption, and its scale would saturate the others.
    amplitudes = [abs(x) if compared.view is None else compared.view.of(abs(x)) for x in compared.objects.values()]
    limits = colour_limits(np.concatenate(amplitudes))
    for axes, x in zip(grid[1], compared.objects.values(), strict=False):
        show_object(axes, abs(x), "amplitude", compared.view, limits)
    grid[1, -1].remove()
    for name, curve in compared.curves.items():
        grid[0, -1].plot(*np.transpose(curve), ".-", label=name, markersize=10 if len(curve) == 1 else 3)
    values = [value for curve in compared.curves.values() for _, value in curve]
    scale = "log" if max(values) > 10 * min(values) > 0 else "linear"
    grid[0, -1].set(xlabel="seconds, with compilation", title=compared.measure, yscale=scale, xlim=(0, None))
    grid[0, -1].legend(fontsize=8)
    return figure
