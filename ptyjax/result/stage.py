"""Where a result's object lies on the stage."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from ..numerics.arrays import is_concrete
from .result import Result

SLIGHT_TURN = 0.04
"""In radians. Axes that are turned by less are taken to be the stage's."""


def on_stage(result: Result, stage: Float[np.ndarray, "frames axes"] | None) -> Result:
    """With `stage_origin` and `stage_axes`, from where the stage was for each frame, in metres."""
    if stage is None or result.pixel_size is None or not is_concrete(result.positions, result.pixel_size):
        return result
    positions = np.asarray(result.positions, float)
    pixel = np.asarray(result.pixel_size, float)
    if result.illumination is not None or positions.shape != stage.shape or not np.isfinite(positions).all():
        return result
    axes = pixel[:, None] * _turn(positions * pixel, stage)
    return dataclasses.replace(result, stage_origin=np.mean(stage - positions @ axes, axis=0), stage_axes=axes)


def _turn(own: Float[np.ndarray, "frames axes"], stage: Float[np.ndarray, "frames axes"]) -> np.ndarray:
    """The rotation or mirror that best takes one set of positions to the other. Along a single line there is none."""
    overlap = (own - own.mean(axis=0)).T @ (stage - stage.mean(axis=0))
    left, _, right = np.linalg.svd(overlap + 1e-6 * abs(overlap).max() * np.eye(len(overlap)))
    turn = left @ right
    return turn.round() if abs(turn - turn.round()).max() < math.sin(SLIGHT_TURN) else turn


def stage_of_pixels(result: Result, pixels: Float[np.ndarray, "*points axes"]) -> Float[np.ndarray, "*points axes"]:
    """Where the stage is while the beam's centre is on these pixels of the object, as a fluorescence map has it."""
    assert result.stage_origin is not None and result.stage_axes is not None
    power = np.sum(abs(np.asarray(result.probe, complex)) ** 2, axis=0)
    centre = np.tensordot(np.indices(power.shape), power, power.ndim) / power.sum()
    return result.stage_origin + (pixels - centre) @ result.stage_axes
