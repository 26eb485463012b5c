"""The scans' images on one canvas, and the way between that and the volume's frame.

The specimen never quite returns to its place. So each image has a *move*, and all share a *roll*, which turns the axis
of rotation in the image's plane.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int

import ptyjax as pj

from .series import Solved, air_of

# A pixel counts from the first of these shares of a typical dose, and in full from the second.
_DIM = 0.15
_BRIGHT = 0.55
# Scans whose middles scatter by this share of their size have followed the specimen, and are laid middle on middle.
_FOLLOWED = 0.25
# The canvas has this margin for the moves, as a share of its side.
_MARGIN = 0.1

Images = Float[np.ndarray, "angles rows columns"]


class Projections(NamedTuple):
    """All are zero where nothing was seen."""

    phase: Images
    """Unwrapped, and with no ramp between the air on its two sides."""
    attenuation: Images
    """Minus the logarithm of the amplitude."""
    weights: Images
    corners: Int[np.ndarray, "angles 2"]
    """Where each result's object begins on the canvas."""
    fractions: Float[np.ndarray, "angles 2"]
    """What was left over of that, which is the first guess at each move."""


def on_canvas(solved: Sequence[Solved]) -> Projections:
    """The stage's coordinates set where each image goes."""
    weights = [_weights(one) for one in solved]
    boxes = np.array([[np.argwhere(own > 0).min(axis=0), np.argwhere(own > 0).max(axis=0) + 1] for own in weights])
    origins = np.array([_origin(one.result) for one in solved])
    middles = origins + boxes.mean(axis=1)
    if np.any(middles.std(axis=0) > _FOLLOWED * np.ptp(boxes, axis=1).max(axis=0)):
        origins = origins - middles
    whole = np.round(origins).astype(int)
    low = (whole + boxes[:, 0]).min(axis=0)
    size = (whole + boxes[:, 1]).max(axis=0) - low
    shape = np.array([2 * scipy.fft.next_fast_len(int(side * (0.5 + _MARGIN)) + 1, real=True) for side in size])
    corners = whole - low + (shape - size) // 2

    images = np.zeros((3, len(solved), *shape), np.float32)
    for number, (one, weight, box) in enumerate(zip(solved, weights, boxes, strict=True)):
        part = tuple(map(slice, *box))
        seen = weight[part] > 0
        phase = _less_air(pj.unwrapped_phase(one.result)[part], weight[part], has_ramp=one.has_own_probe)
        logarithm = np.log(abs(np.asarray(one.result.object))[part].clip(1e-3))
        attenuation = -_less_air(logarithm, weight[part], has_ramp=False)
        rows, columns = map(slice, *(box + corners[number]))
        images[:, number, rows, columns] = seen * phase, seen * attenuation, weight[part]
    return Projections(images[0], images[1], images[2], corners, whole - origins)


def _origin(result: pj.Result) -> Float[np.ndarray, " 2"]:
    """Where the stage is while the beam's centre is on the object's first pixel, in pixels."""
    power = np.sum(abs(np.asarray(result.probe, complex)) ** 2, axis=0)
    stage = 0 if result.stage_origin is None else result.stage_origin @ np.linalg.inv(result.stage_axes)  # type: ignore[arg-type]
    return stage - np.array(scipy.ndimage.center_of_mass(power))


def _weights(one: Solved) -> Float[np.ndarray, "rows columns"]:
    """From 0 to 1, by the dose."""
    result = one.result
    power = np.sum(abs(np.asarray(result.probe, complex)) ** 2, axis=0)
    visits = np.zeros(result.object.shape)
    is_used = slice(None) if result.frame_scale is None else np.asarray(result.frame_scale) > 0
    corners = np.round(np.asarray(result.positions)[is_used]).astype(int)
    np.add.at(visits, tuple(corners.clip(0, np.subtract(visits.shape, power.shape)).T), 1)
    dose = scipy.fft.irfft2(scipy.fft.rfft2(visits) * scipy.fft.rfft2(power, visits.shape), visits.shape)
    typical = np.sum(dose**2) / dose.sum()
    return np.clip((dose / typical - _DIM) / (_BRIGHT - _DIM), 0, 1)


def _less_air(
    image: Float[np.ndarray, "rows columns"], weight: Float[np.ndarray, "rows columns"], has_ramp: bool
) -> Float[np.ndarray, "rows columns"]:
    """Less the plane, or the level, of its two sides."""
    air = air_of(weight > 0.5 * weight.max())
    basis = np.stack([np.ones(image.shape), *np.indices(image.shape)][: 3 if has_ramp else 1], axis=-1)
    return image - basis @ np.linalg.lstsq(basis[air], image[air])[0]


class Pose(NamedTuple):
    """Where the specimen was at each angle."""

    moves: Float[Array, "angles 2"]
    """Down and across, in pixels."""
    roll: Float[Array, ""]
    """In radians. If it is positive, the lower part of the axis leans to the right."""

    def to_canvas(self, images: Float[Array, "angles rows columns"]) -> Float[Array, "angles rows columns"]:
        """Images in the volume's frame, as the scans see them. Two shears make the small turn."""
        down, across = self._shifts(images.shape)
        return _shifted(_shifted(images, across, 2), down, 1)

    def from_canvas(self, images: Float[Array, "angles rows columns"]) -> Float[Array, "angles rows columns"]:
        """The inverse."""
        down, across = self._shifts(images.shape)
        return _shifted(_shifted(images, -down, 1), -across, 2)

    def _shifts(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """That of each column, and that of each row."""
        rows, columns = (jnp.arange(side, dtype=self.moves.dtype) - side // 2 for side in shape[1:])
        down, across = self.moves.T[..., None, None]
        return down - self.roll * (columns - across), across + self.roll * rows[:, None]


def _shifted(images: Array, shifts: Array, axis: int) -> Array:
    side = images.shape[axis]
    frequencies = jnp.expand_dims(jnp.fft.rfftfreq(side).astype(images.dtype), [a for a in range(3) if a != axis])
    turn = -2 * np.pi * shifts * frequencies
    return jnp.fft.irfft(jnp.fft.rfft(images, axis=axis) * jax.lax.complex(jnp.cos(turn), jnp.sin(turn)), side, axis)


def resized(images: Array, columns: int) -> Array:
    """Cut or filled with zeros about the middle column."""
    before = columns // 2 - images.shape[-1] // 2
    after = columns - images.shape[-1] - before
    return jax.lax.pad(images, jnp.zeros((), images.dtype), [(0, 0, 0)] * (images.ndim - 1) + [(before, after, 0)])
