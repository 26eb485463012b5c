"""From the scans' images to an aligned volume."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Bool, Float

from . import alignment, inversion
from .inversion import State, Steps
from .projections import Images, Pose, Projections
from .projector import Projector
from .series import Say

# Alignment goes from coarse to fine: for each blur in pixels, so many rounds of so many steps on the volume.
_BLURS = ((2.0, 4), (1.0, 5))
_LAST_ROUNDS = 5
_STEPS_A_ROUND = 2
# Meanwhile the prior has this weight, over the volume's spread.
_ALIGNING_WEIGHT = 0.1
_LAST_STEPS = 8
# The specimen ends where the mean image falls below this share of its greatest value. The volume has a margin beyond.
_EDGE = 0.04
_MARGIN = 4
# On either side of the volume, this share of its side is compared too. That air holds each image's ramp.
_AIR = 0.1
# An image is left out if it misses the volume by this many times the usual misfit.
_FAR_WORSE = 6.0


class Inversion(NamedTuple):
    """A volume that has been fitted to the images of the phase, whose sign has been taken out."""

    state: State
    pose: Pose
    projector: Projector
    steps: Steps
    curvature: float
    weight: float
    spread: float
    """A typical value of the specimen's voxels."""
    is_used: Bool[np.ndarray, " angles"]
    predicted: Float[np.ndarray, "angles rows side"]
    """The projections of a volume that has not seen the held-out angles."""


def invert(seen: Projections, mass: Images, angles: Float[np.ndarray, " angles"], say: Say) -> Inversion:
    """Align the images, leave out those that do not belong, and choose the prior's weight."""
    pose = Pose(jnp.asarray(alignment.first_moves(mass, seen.weights, seen.fractions), np.float32), jnp.float32(0))
    values, weights = steps_on_canvas(mass, seen.weights)
    side, spread = _extent(pose, mass, seen.weights)
    projector = Projector(angles, side)
    columns = min(2 * scipy.fft.next_fast_len(int(side * (0.5 + _AIR)), real=True), mass.shape[2])
    shares = inversion.shares_of(angles)
    is_used = np.ones(len(angles), bool)

    def steps_at(pose: Pose, blur: float = 0.0) -> Steps:
        return inversion.in_volume_s_frame(values, weights, pose, shares * is_used, blur, columns)

    curvature = inversion.curvature_of(projector, steps_at(pose))
    state = inversion.empty(mass.shape[1], side)

    before = pose

    def aligned(state: State, pose: Pose, blur: float, weight: float, count: int) -> tuple[State, Pose]:
        nonlocal before
        steps = steps_at(pose, blur)
        state = inversion.iterate(state, projector, steps, curvature, weight, count)
        before, pose = pose, alignment.improved(pose, before, projector.project(state.volume), steps)
        return state, pose

    state = inversion.iterate(state, projector, steps_at(pose, 2.0), curvature, _ALIGNING_WEIGHT * spread, _LAST_STEPS)
    for blur, rounds in _BLURS:
        say(f"aligning, to {blur:g} pixels")
        for _ in range(rounds):
            state, pose = aligned(state, pose, blur, _ALIGNING_WEIGHT * spread, _STEPS_A_ROUND)
    is_used = _belong(projector.project(state.volume), steps_at(pose, 1.0))

    say("choosing the prior's weight")
    held_out = inversion.held_out_angles(angles)
    state, weight = inversion.choose_weight(state, projector, steps_at(pose), curvature, held_out, spread)
    predicted = np.asarray(projector.project(state.volume))
    say("fitting the volume to the images")
    for _ in range(_LAST_ROUNDS):
        state, pose = aligned(state, pose, 0.0, weight, _LAST_STEPS)
    return Inversion(state, pose, projector, steps_at(pose), curvature, weight, spread, is_used, predicted)


def steps_on_canvas(images: Images, weights: Images) -> tuple[jax.Array, jax.Array]:
    """The steps from column to column, less any whole turns, and their weights."""
    both = np.minimum(weights, np.roll(weights, -1, 2))
    steps = (np.roll(images, -1, 2) - images + np.pi) % (2 * np.pi) - np.pi
    return jnp.asarray((both > 0) * steps, np.float32), jnp.asarray(both)


def _extent(pose: Pose, mass: Images, weights: Images) -> tuple[int, float]:
    """The side of a volume that holds the specimen, and a typical voxel of that."""
    moved, seen = (np.asarray(jax.jit(Pose.from_canvas)(pose, images)) for images in (mass * weights, weights))
    whole = alignment.are_whole(weights)
    whole = whole if whole.any() else ~whole
    profiles = moved[whole].sum(axis=1) / np.maximum(seen[whole].sum(axis=1), 0.25 * seen[whole].sum(axis=1).max())
    widest = np.quantile(profiles, 0.95, axis=0)
    reach = np.abs(np.flatnonzero(widest >= _EDGE * widest.max()) - len(widest) // 2).max()
    side = 2 * scipy.fft.next_fast_len(int(1.1 * reach) + _MARGIN, real=True)
    return min(side, len(widest)), float(abs(profiles.mean(axis=0)).max() / (2 * reach + 1))


def _belong(images: jax.Array, steps: Steps) -> Bool[np.ndarray, " angles"]:
    squares = np.asarray(jax.jit(Steps.misses)(steps, images)) ** 2
    misfits = squares.sum(axis=(1, 2)) / (np.sum(np.asarray(steps.weights) ** 2, axis=(1, 2)) + 1e-9)
    return misfits < _FAR_WORSE * np.median(misfits)
