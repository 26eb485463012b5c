"""The panels that pictures are made of. Each takes a line or an image; of a volume it shows the middle slice."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex, Float

from ..units import format_length
from .view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(rows: int, columns: int, side: float = 4.2) -> tuple["Figure", np.ndarray]:
    """A figure that belongs to no window system, and its grid of axes."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.15 * side * columns, side * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _flatten(values: np.ndarray) -> np.ndarray:
    while values.ndim > 2:
        values = values[len(values) // 2]
    return values


def colour_limits(
    values: Float[np.ndarray, "*shape"],
) -> tuple[float, float]:
    """The range of the finite values, less the few most extreme."""
    shown = values[np.isfinite(values)]
    low, high = np.percentile(shown, [0.5, 99.5]) if shown.size else (0.0, 1.0)
    margin = 1e-3 * max(abs(low), abs(high), 1e-30) if high - low <= 1e-6 * abs(high) else 0
    return float(low - margin), float(high + margin)


def show_real(
    axes: "Axes",
    values: Float[np.ndarray, "*shape"],
    title: str,
    colours: str = "gray",
    limits: tuple[float, float] | None = None,
) -> None:
    """A real array, blank where it is NaN."""
    axes.set_title(title, parse_math=False)
    if values.ndim == 1:
        axes.plot(values, linewidth=1)
        axes.set_xlabel("pixel")
        return
    low, high = limits or colour_limits(values)
    image = axes.imshow(_flatten(values), cmap=colours, vmin=low, vmax=high, interpolation_stage="data")
    axes.set(xticks=[], yticks=[])
    axes.figure.colorbar(image, axes.inset_axes((1.02, 0.1, 0.03, 0.8))).ax.tick_params(labelsize=8)


def show_object(
    axes: "Axes",
    values: Float[np.ndarray, "*shape"],
    title: str,
    view: View | None,
    limits: tuple[float, float] | None = None,
) -> None:
    """The phase or the amplitude of an object, as it is to be viewed, with a scale bar."""
    show_real(axes, values if view is None else view.of(values), title, limits=limits)
    if view is not None:
        add_scale_bar(axes, view.shown.shape[1], view.pixel, view.step)
        axes.set_frame_on(False)


def add_scale_bar(axes: "Axes", columns: int, pixel_size: Float[np.ndarray, " 2"] | None, step: int = 1) -> None:
    """A bar of a round length, about a fifth of the image's width. The image has one pixel in every `step`."""
    from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
    from matplotlib.patches import Rectangle

    pixel = step * (np.ones(2) if pixel_size is None else pixel_size)
    wanted = columns * float(pixel[1]) / 5
    decade = 10.0 ** np.floor(np.log10(wanted))
    length = max(digit * decade for digit in (1, 2, 5) if digit * decade <= wanted * 1.001)
    size = length / pixel[1]
    label = f"{length:g} pixels" if pixel_size is None else format_length(length, atomic=True)
    (bar := AuxTransformBox(axes.transData)).add_artist(Rectangle((0, 0), size, size / 20, color="black"))
    axes.add_artist(
        AnchoredOffsetbox("lower left", child=VPacker(0, 3, align="center", children=[bar, TextArea(label)]))
    )
    axes.set_aspect(float(pixel[0] / pixel[1]))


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
    axes.set(title=f"{title} (hue is phase)", xticks=[], yticks=[])
