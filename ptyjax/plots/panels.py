"""The panels that pictures are made of. Each takes a line or an image; of a volume it shows the middle slice."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..units import format_length

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(rows: int, columns: int, side: float = 4.2, fitted: bool = True) -> tuple["Figure", np.ndarray]:
    """A figure that belongs to no window system, and its grid of axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.15 * side * columns, side * rows), layout="constrained" if fitted else None)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _flatten(values: np.ndarray) -> np.ndarray:
    while values.ndim > 2:
        values = values[len(values) // 2]
    return values


def colour_limits(values: Float[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"] | None) -> tuple[float, float]:
    """The range of the lit pixels, less the few most extreme."""
    shown = values[np.isfinite(values) & (True if lit is None else lit)]
    low, high = np.percentile(shown, [0.5, 99.5]) if shown.size else (0.0, 1.0)
    margin = 1e-3 * max(abs(low), abs(high), 1e-30) if high - low <= 1e-6 * abs(high) else 0
    return float(low - margin), float(high + margin)


def show_real(
    axes: "Axes",
    values: Float[np.ndarray, "*shape"],
    title: str,
    colours: str = "gray",
    lit: Bool[np.ndarray, "*shape"] | None = None,
    limits: tuple[float, float] | None = None,
) -> None:
    """A real array. The lit region sets the colour scale, and the rest is veiled."""
    axes.set_title(title, parse_math=False)
    if values.ndim == 1:
        axes.plot(values, linewidth=1)
        axes.set_xlabel("pixel")
        return
    low, high = limits or colour_limits(values, lit)
    image = axes.imshow(_flatten(values), cmap=colours, vmin=low, vmax=high)
    if lit is not None:
        axes.imshow(np.where(_flatten(lit)[..., None], 0, np.array([255, 255, 255, 170])).astype(np.uint8))
    axes.figure.colorbar(image, ax=axes, shrink=0.8)


def add_scale_bar(axes: "Axes", columns: int, pixel_size: Float[np.ndarray, " 2"]) -> None:
    """A bar of a round length, about a fifth of the image's width."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    wanted = columns * float(pixel_size[1]) / 5
    decade = 10.0 ** np.floor(np.log10(wanted))
    length = max(step * decade for step in (1, 2, 5) if step * decade <= wanted * 1.001)
    size, label = length / pixel_size[1], f"{length / 1e-10:.3g} Å" if pixel_size[1] < 1e-10 else format_length(length)
    axes.add_artist(AnchoredSizeBar(axes.transData, size, label, "lower left", size_vertical=size / 20))
    axes.set_aspect(float(pixel_size[0] / pixel_size[1]))


def show_complex(axes: "Axes", values: Complex[np.ndarray, "*shape"], title: str) -> None:
    """A complex array: amplitude as brightness and phase as hue, or for a line, amplitude and both parts."""
    from matplotlib.colors import hsv_to_rgb

    values = np.nan_to_num(values)
    if values.ndim == 1:
        axes.plot(np.abs(values), "k", label="amplitude")
        axes.plot(values.real, "--", label="real")
        axes.plot(values.imag, ":", label="imaginary")
        axes.legend()
        axes.set(title=title, xlabel="pixel")
        return
    values = _flatten(values)
    brightness = np.abs(values) / max(np.abs(values).max(), 1e-30)
    axes.imshow(hsv_to_rgb(np.stack([np.angle(values) / (2 * np.pi) % 1, np.full(values.shape, 0.7), brightness], -1)))
    axes.set_title(f"{title} (hue is phase)")
