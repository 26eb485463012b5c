"""A result whose window has more pixels than a frame, brought back to the window that the detector gives."""

import dataclasses
from typing import Any

import numpy as np
import scipy

from ..effects import Overspill
from ..model.optics import resampled
from .result import Result, as_moved, detector_of, is_in

_IMAGES = ("object", "lit", "slices", "uncertainty", "empty")


def has_overspill(result: Result) -> bool:
    """Whether its pixels are finer than those that the frames give."""
    return is_in(result, Overspill())


def has_tails(result: Result) -> bool:
    """Whether its window spans more of the specimen than the frames give."""
    return bool(np.greater(result.probe.shape[1:], detector_of(result)).any()) and not has_overspill(result)


def narrowed(result: Result) -> Result:
    """With a window no wider than the detector."""
    if has_overspill(result):
        return _on_coarser_pixels(result)
    return _without_tails(result) if has_tails(result) else result


def _without_tails(result: Result) -> Result:
    sides = zip(result.probe.shape[1:], detector_of(result), strict=True)
    inner = tuple(slice((n - k) // 2, (n - k) // 2 + k - n) for n, k in sides)
    whole = {name: values for name in (*_IMAGES, "probe") if (values := getattr(result, name)) is not None}
    effects = {
        key: own[:, *inner] if own.shape[1:] == result.object.shape else own for key, own in result.effects.items()
    }
    return dataclasses.replace(result, effects=effects, **{name: values[..., *inner] for name, values in whole.items()})


def _on_coarser_pixels(result: Result) -> Result:
    """It lacks the effects, whose lengths are in the fine pixels, and its place on the stage."""
    detector = np.array(detector_of(result))
    window = np.array(result.probe.shape[1:])
    real = result.positions.dtype
    zooms = window / detector
    positions = (np.asarray(result.positions) / zooms).astype(real)
    shape = positions.max(axis=0).astype(int) + detector
    first = window // 2 - zooms * (detector // 2)  # The middle of each patch stays on the same part of the specimen.
    points = np.moveaxis(first + zooms * np.moveaxis(np.indices(shape), 0, -1), -1, 0)

    def coarser(images: np.ndarray) -> np.ndarray:
        if images.ndim > len(shape):
            return np.stack([coarser(image) for image in images])
        return scipy.ndimage.map_coordinates(images, points, order=0 if images.dtype == bool else 3, mode="nearest")

    changes: dict[str, Any] = {
        name: coarser(np.asarray(values)) for name in _IMAGES if (values := getattr(result, name)) is not None
    }
    changes["probe"] = resampled(np.asarray(result.probe), zooms, detector_of(result))
    if result.pixel_size is not None:
        changes["pixel_size"] = (np.asarray(result.pixel_size) * zooms).astype(real)
    coarse = dataclasses.replace(result, positions=positions, effects={}, stage_origin=None, stage_axes=None, **changes)
    return as_moved(coarse)
