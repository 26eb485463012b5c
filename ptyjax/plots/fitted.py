"""Panels that show what a fit found out about the instrument, and where it fails."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..result.result import Result, centred_like_a_frame
from .panels import show_complex, show_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def fitted_panels(result: Result) -> list[Callable[["Axes"], None]]:
    """Those that this result has something for."""
    flat = result.object.ndim == 2
    wanted = {
        _modes: flat and len(result.probe) > 1,
        _corrections: flat and "Positions.corrections" in result.effects,
        _probe_in_time: result.frame_scale is not None or "VaryingProbe.focus" in result.effects,
        _residual_by_frame: flat and result.residual_by_frame is not None,
        _residual_by_pixel: flat and result.residual_by_pixel is not None,
    }
    return [functools.partial(panel, result) for panel, has in wanted.items() if has]


def _modes(result: Result, axes: "Axes") -> None:
    probe = np.asarray(result.probe)
    powers = np.sum(np.abs(probe) ** 2, axis=(1, 2))
    (count, height, width) = probe.shape
    across = math.ceil(count**0.5)
    tiles = probe / (np.abs(probe).max(axis=(1, 2), keepdims=True) + 1e-30)
    tiles = np.pad(tiles, [(0, -count % across), (0, 0), (0, 0)]).reshape(-1, across, height, width)
    show_complex(axes, np.block([list(row) for row in tiles]), "modes")
    for n, share in enumerate(powers / powers.sum()):
        axes.text(n % across * width + 1, n // across * height + 1, f"{share:.1%}", color="white", va="top")


def _centres(result: Result) -> np.ndarray:
    return np.asarray(result.positions) + np.array(result.probe.shape[1:]) // 2


def _corrections(result: Result, axes: "Axes") -> None:
    moves = np.asarray(result.effects["Positions.corrections"])
    moves = moves - moves.mean(axis=0)
    some = np.random.default_rng(0).permutation(len(moves))[:1000]
    axes.quiver(*(_centres(result) - moves)[some].T[::-1], *moves[some].T[::-1], angles="xy")
    axes.set(
        title=f"position corrections, RMS {np.sqrt(2 * np.mean(moves**2)):.2g} pixels",
        aspect="equal",
        xticks=[],
        yticks=[],
    )
    axes.invert_yaxis()


def _probe_in_time(result: Result, axes: "Axes") -> None:
    curves = {} if result.frame_scale is None else {"intensity − 1": np.asarray(result.frame_scale) - 1}
    if "VaryingProbe.focus" in result.effects:
        curves["focus / window"] = np.mean(result.effects["VaryingProbe.focus"], axis=1) / result.probe.shape[-1]
        curves["tilt, pixels"] = np.linalg.norm(result.effects["VaryingProbe.tilt"], axis=1)
    for label, values in curves.items():
        axes.plot(values, linewidth=0.7, label=label)
    axes.legend(loc="upper right", fontsize=8)
    axes.set(title="the probe's change", xlabel="frame")


def _residual_by_frame(result: Result, axes: "Axes") -> None:
    rows, columns = _centres(result).T
    dots = axes.scatter(columns, rows, c=result.residual_by_frame, s=min(30, 2e4 / len(rows)), linewidths=0)
    axes.set(title="residual by frame", aspect="equal", xticks=[], yticks=[])
    axes.invert_yaxis()
    axes.figure.colorbar(dots, axes.inset_axes((1.02, 0.1, 0.03, 0.8))).ax.tick_params(labelsize=8)


def _residual_by_pixel(result: Result, axes: "Axes") -> None:
    show_real(
        axes,
        centred_like_a_frame(result, np.asarray(result.residual_by_pixel)),
        "residual by detector pixel",
        "viridis",
    )
