"""The picture of a designed window."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Float, Inexact

from ..stages.inversion import singular_values
from .panels import new_figure, show_complex

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_design(
    windows: Mapping[str, Inexact[Array, "*window"]],
    shape: tuple[int, ...],
    levels: Float[np.ndarray, " levels"],
    errors: Mapping[str, Sequence[float]],
    poisson: bool,
) -> "Figure":
    """Two windows, their singular values, and their errors at each level of noise."""
    figure, (top, (spectrum, curves)) = new_figure(2, 2)
    for axes, (name, window) in zip(top, windows.items(), strict=True):
        show_complex(axes, np.asarray(window), name)
        values = np.asarray(singular_values(window, shape))
        spectrum.semilogy(values[values > 0] / values[0], label=f"{name}: {np.sum(values == 0)} are zero")
        curves.semilogy(levels, errors[name], "o-", label=name)
    spectrum.set(title="singular values, over the largest", xlabel="rank")
    curves.set(title="mean error", xlabel="dose" if poisson else "SNR of the first window (dB)")
    curves.set_xscale("log" if poisson else "linear")
    spectrum.legend()
    curves.legend()
    return figure
