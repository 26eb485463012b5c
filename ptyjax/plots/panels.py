"""The panels that pictures are made of. Each takes a line or an image; of a volume it shows the middle slice."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..analysis.resolution import Resolution
from ..analysis.view import View
from ..errors import InputError
from ..io.options import as_region
from ..units import format_length, length_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Values that lie beyond the colours by this share of their range are marked.
_FAR_BEYOND = 0.5


class Look(NamedTuple):
    """As `plot` takes them."""

    cmap: str
    limits: tuple[float, float] | None
    region: tuple[slice, ...] | None


def checked_look(cmap: str, limits: Any, region: Any) -> Look:
    """Or an error that says which is wrong."""
    import matplotlib

    if cmap not in matplotlib.colormaps:
        raise InputError(f"'cmap' must name a colour map of Matplotlib's, such as viridis or twilight, not {cmap!r}")
    if limits is not None and not (np.shape(limits) == (2,) and -np.inf < limits[0] < limits[1] < np.inf):
        raise InputError(f"'limits' must be two numbers that rise, not {limits!r}")
    return Look(cmap, None if limits is None else tuple(limits), None if region is None else as_region(region))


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
    values = _flatten(values)
    image = axes.imshow(values, cmap=colours, vmin=low, vmax=high, interpolation_stage="data")
    axes.set(xticks=[], yticks=[])
    bar = axes.figure.colorbar(image, axes.inset_axes((1.02, 0.1, 0.03, 0.8))).ax
    bar.tick_params(labelsize=8)
    _mark_clipped(axes, bar, values, low, high)


def _mark_clipped(
    axes: "Axes", bar: "Axes", values: Float[np.ndarray, "rows columns"], low: float, high: float
) -> None:
    """Pixels far beyond the colours turn red or blue, and the bar's ends say how far they go."""
    from matplotlib.colors import ListedColormap

    margin = _FAR_BEYOND * (high - low)
    for is_beyond, extreme, colour, height, side in (
        (values > high + margin, np.nanmax, "red", 1.01, "bottom"),
        (values < low - margin, np.nanmin, "blue", -0.02, "top"),
    ):
        if is_beyond.any():
            axes.imshow(np.where(is_beyond, 1.0, np.nan), cmap=ListedColormap([colour]), interpolation="nearest")
            bar.text(0, height, f"to {extreme(values):.3g}", color=colour, size=8, va=side, transform=bar.transAxes)


def show_object(
    axes: "Axes",
    values: Float[np.ndarray, "*shape"],
    title: str,
    view: View | None,
    limits: tuple[float, float] | None = None,
    colours: str = "gray",
) -> None:
    """The phase or the amplitude of an object, as it is to be viewed, with a scale bar."""
    show_real(axes, values if view is None else view.of(values), title, colours, limits)
    if view is not None:
        add_scale_bar(axes, view.shown.shape[1], view.pixel, view.step)
        axes.set_frame_on(False)


def add_stage_axes(axes: "Axes", view: View) -> None:
    """Ticks in the stage's coordinates."""
    from matplotlib.ticker import MaxNLocator

    along_axes = view.along_axes()
    unit, size = length_unit(max(np.ptp(along) for along in along_axes) / 2, atomic=True)
    for axis, name, along in zip((axes.yaxis, axes.xaxis), "yx", along_axes, strict=True):
        values = along / size
        ticks = np.asarray(MaxNLocator(4).tick_values(values[0], values[-1]))
        ticks = ticks[(values[0] <= ticks) & (ticks <= values[-1])]
        axis.set_ticks(
            np.interp(ticks, values, np.arange(len(values))), [f"{tick:.10g}" for tick in ticks.round(9) + 0]
        )
        axis.set_label_text(f"stage {name} ({unit})", size=8)
    axes.tick_params(axis="y", labelrotation=90)
    for label in axes.get_yticklabels():
        label.set_verticalalignment("center")
    axes.tick_params(labelsize=8)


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


def show_rings(found: Resolution, axes: "Axes", ring: str = "ring", pixel: str = "pixel") -> None:
    """The correlation of two halves against frequency, and its threshold."""
    axes.plot(found.frequencies, found.correlation, found.frequencies, found.threshold, "k:")
    said = "no resolution" if np.isinf(found.pixels) else f"{found.pixels:.2f} {pixel}s"
    said = f"limited by the {pixel}" if found.is_limited_by_pixel else said
    axes.set(title=f"{ring} correlation: {said}", xlabel=f"cycles a {pixel}", ylim=(0, 1.05))
