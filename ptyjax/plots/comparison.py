"""Several solvers' objects side by side."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from ..analysis.comparison import Comparison
from ..analysis.view import View, view_for
from ..numerics.ramps import ramp_in
from ..numerics.unwrap import unwrapped
from ..result.result import Result
from .panels import colour_limits, new_figure, show_object

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Aligned(NamedTuple):
    objects: dict[str, Complex[np.ndarray, "*shape"]]
    like: Complex[np.ndarray, "*shape"]
    """The one that they are aligned with: the truth, or else the last solver's."""
    lit: Bool[np.ndarray, "*shape"] | None
    view: View | None


def show_phases(row: list["Axes"], comparison: Comparison) -> None:
    """On one colour scale, and without jumps where they agree."""
    objects, like, lit, view = _aligned(comparison)
    phase = unwrapped(like, lit)
    limits = colour_limits(phase if view is None else view.of(phase))
    for axes, (name, x) in zip(row, objects.items(), strict=False):
        show_object(axes, phase + np.angle(x * like.conj()), f"{name}\nphase (rad)", view, limits)


def plot_comparison(comparison: Comparison) -> "Figure":
    """Phase above amplitude, and beside them each solver's progress."""
    compared = _aligned(comparison)
    curves = {entry.name: entry.curve for entry in comparison.entries if entry.curve}
    figure, grid = new_figure(2, len(compared.objects) + 1, side=3.2)
    show_phases(list(grid[0]), comparison)
    # One solver may find next to no absorption, and its scale would saturate the others.
    amplitudes = [abs(x) if compared.view is None else compared.view.of(abs(x)) for x in compared.objects.values()]
    limits = colour_limits(np.concatenate(amplitudes))
    for axes, x in zip(grid[1], compared.objects.values(), strict=False):
        show_object(axes, abs(x), "amplitude", compared.view, limits)
    grid[1, -1].remove()
    for name, curve in curves.items():
        grid[0, -1].plot(*np.transpose(curve), ".-", label=name, markersize=10 if len(curve) == 1 else 3)
    values = [value for curve in curves.values() for _, value in curve]
    scale = "log" if max(values) > 10 * min(values) > 0 else "linear"
    grid[0, -1].set(xlabel="seconds, with compilation", title=comparison.measure, yscale=scale, xlim=(0, None))
    grid[0, -1].legend(fontsize=8)
    return figure


def _aligned(comparison: Comparison) -> _Aligned:
    last = list(comparison.results.values())[-1]
    has_truth = comparison.truth is not None and comparison.truth.shape == last.object.shape
    like = np.asarray(comparison.truth if has_truth else last.object)
    lit = None if last.lit is None else np.asarray(last.lit)
    objects = {name: _like(own, like, np.asarray(last.positions), lit) for name, own in comparison.results.items()}
    return _Aligned({"truth": like} | objects if has_truth else objects, like, lit, view_for(last))


def _like(
    result: Result, like: Complex[np.ndarray, "*shape"], positions: np.ndarray, lit: Bool[np.ndarray, "*shape"] | None
) -> Complex[np.ndarray, "*shape"]:
    """The object, with the origin, the factor and the phase ramp of another, whose frames are at these positions."""
    x = np.asarray(result.object)
    offset = np.mean(np.asarray(result.positions) - positions, axis=0).round()
    sides = zip(offset.astype(int), like.shape, x.shape, strict=True)
    x = x[np.ix_(*(np.clip(first + np.arange(n), 0, own - 1) for first, n, own in sides))]
    weight = np.ones(x.shape) if lit is None else 1.0 * lit
    x = x if lit is None else x / ramp_in(weight * x * like.conj())
    size = np.linalg.norm(weight * like) / (np.linalg.norm(weight * x) + 1e-30)
    return x * size * np.exp(1j * np.angle(np.vdot(weight * x, like)))
