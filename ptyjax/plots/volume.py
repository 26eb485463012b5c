"""The picture of a volume."""

from typing import TYPE_CHECKING

import numpy as np

from ..analysis.volume import Volume
from .panels import Look, add_scale_bar, colour_limits, new_figure, show_real, show_rings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_volume(volume: Volume, look: Look) -> "Figure":
    """Three cuts through the middle, the sinogram before and after alignment, and the shell correlation."""
    figure, (cuts, others) = new_figure(2, 3)
    delta = 1e6 * volume.delta
    middles = [np.take(delta, side // 2, axis) for axis, side in enumerate(delta.shape)]
    limits = look.limits and (1e6 * look.limits[0], 1e6 * look.limits[1])
    limits = limits or (min(cut.min() for cut in middles), max(cut.max() for cut in middles))
    titles = ("across the axis (z, x)", "down and along x", "down and along z")
    for axes, cut, title in zip(cuts, middles, titles, strict=True):
        show_real(axes, cut, f"δ × 10⁶, {title}", look.cmap, limits)
        add_scale_bar(axes, cut.shape[1], np.full(2, volume.voxel_size))
    for axes, sinogram, when in zip(others, volume.sinograms, ("before", "after"), strict=False):
        show_real(axes, sinogram, f"phase (rad) {when} alignment", look.cmap, colour_limits(volume.sinograms))
        axes.set(aspect="auto", xlabel="column", ylabel="scans, by rising angle")
    show_rings(volume.resolution, others[2], "shell", "voxel")
    return figure
