"""A scan as a wider detector would have taken it, whose outer pixels are all bad; and the way back."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Shaped

from ..effects.overspill import Overspill, seen_by
from ..model.effect import Waves
from ..model.model import as_stored, zero_first
from ..model.propagation import Shape
from ..model.scan import Scan, known_instrument, with_instrument, with_positions
from ..numerics.arrays import on_device
from ..result.layout import layout_of
from ..result.result import Result, as_moved, with_layout


def widened(
    frames: Shaped[np.ndarray, "*frames rows columns"], scan: Scan, wide: Shape, beyond: float
) -> Shaped[np.ndarray, "*frames wide_rows wide_columns"]:
    """Frames that are laid out as this scan has them, with a rim of one value."""
    padded = np.full((*frames.shape[:-2], *wide), beyond, frames.dtype)
    rows, columns = seen_by(frames.shape[-2:])
    padded[..., rows, columns] = zero_first(frames, scan)
    return np.asarray(as_stored(padded, scan))


def _cropped(frame: Float[np.ndarray, "*wide"], scan: Scan, detector: Shape) -> Float[np.ndarray, "*detector"]:
    return np.asarray(as_stored(zero_first(frame, scan)[seen_by(detector)], scan))


def widened_scan(scan: Scan, detector: Shape, wide: Shape) -> Scan:
    """Its pixels are finer, since a window spans the same length as before."""
    zooms = np.divide(wide, detector)
    mask = widened(np.zeros(detector, bool) if scan.mask is None else scan.mask, scan, wide, True)
    finer = with_positions(scan, scan.positions * zooms, pixel_size=np.asarray(scan.pixel_size) / zooms, mask=mask)
    return with_instrument(finer, known_instrument(scan).widened(detector, wide))


def for_measured_frames(wide: Result, scan: Scan, detector: Shape) -> Result:
    """A fit of this scan's widened frames as one of the frames themselves."""
    host = jax.device_get(wide)
    effect = Overspill(detector)
    like_a_frame = {"background": host.background, "residual_by_pixel": host.residual_by_pixel}
    cropped = {name: _cropped(own, scan, detector) for name, own in like_a_frame.items() if own is not None}
    changes: dict[str, Any] = {**cropped, "effects": {**host.effects, **effect.entries()}}
    choices = (*wide.choices, effect.on_report(Waves(wide.object[None], wide.probe)))
    result = dataclasses.replace(wide, choices=choices, **on_device(changes))
    return as_moved(with_layout(result, layout_of(scan, detector)))


def for_widened_frames(result: Result, scan: Scan) -> Result:
    """As much of the inverse as a start needs."""
    if result.background is None:
        return result
    background = widened(np.asarray(result.background), scan, result.probe.shape[1:], 0.0)
    return dataclasses.replace(result, background=on_device(background))
