"""Panels for a thick specimen. The phase that every picture has is the sum of its slices'."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from ..analysis.view import View
from ..result.result import Result
from ..units import format_length
from .panels import colour_limits, show_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def slice_panels(result: Result, view: View | None) -> list[Callable[["Axes"], None]]:
    """The slices side by side, and a section in depth, both of the lit region."""
    if result.slices is None or result.lit is None or view is None:
        return []
    slices = np.asarray(result.slices)
    lit = np.asarray(result.lit)
    phases = np.angle(slices * np.sum(slices, (1, 2), where=lit, keepdims=True).conj())
    phases = np.stack([view.of(phase) for phase in phases])
    return [functools.partial(_side_by_side, phases), functools.partial(_section, phases, result)]


def _side_by_side(phases: Float[np.ndarray, "slices rows columns"], axes: "Axes") -> None:
    across = math.ceil(len(phases) ** 0.5)
    tiles = np.pad(phases, [(0, -len(phases) % across), (0, 2), (0, 2)], constant_values=np.nan)
    rows = tiles.reshape(-1, across, *tiles.shape[1:])
    show_real(axes, np.block([list(row) for row in rows]), "slices, the entrance first (rad)", "gray")


def _section(phases: Float[np.ndarray, "slices rows columns"], result: Result, axes: "Axes") -> None:
    middle = slice(phases.shape[1] // 3, phases.shape[1] - phases.shape[1] // 3)
    row = middle.start + np.argmax(np.nansum(phases[:, middle] ** 2, axis=(0, 2)))
    show_real(axes, phases[:, row], "section in depth (rad)", "gray", colour_limits(phases))
    spacing = format_length(float(np.asarray(result.slice_spacing)))
    axes.set(aspect="auto", xlabel="column", ylabel=f"slices, {spacing} apart")
