"""From projections to a volume that is nowhere negative, under a prior of total variation.

Images are compared by their steps from column to column. Those need no unwrapping, no zero and no light in the gaps
between beams. The misfit is filtered so that, as in filtered back-projection, one step nearly solves it.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .projections import Pose, resized
from .projector import Projector, Volume

# The prior's step is solved by so many steps of its own, which go on from where they were.
_PRIOR_STEPS = 2
# The weights of the prior that are tried, over the volume's spread, from the first down by this factor.
_FIRST_WEIGHT = 0.4
_FACTOR = 2.5
_MOST_WEIGHTS = 8
_STEPS_A_WEIGHT = 10
# One angle in so many is held out.
_ONE_IN = 8
# A row that less than this share of the images has seen is left out.
_FEW_IMAGES = 0.2

Sinogram = Float[Array, "angles rows columns"]


class Steps(eqx.Module):
    """The steps of the images in the volume's frame, and how much each counts."""

    values: Sinogram
    weights: Sinogram
    shares: Float[Array, " angles"]
    """The range of angles that each image stands for, or 0 if it is left out."""
    blur: Float[Array, ""]
    """Detail that is finer than a Gaussian of this width is not compared."""

    def misses(self, images: Sinogram) -> Sinogram:
        """Each image may have a ramp."""
        return self.filtered(steps_of(resized(images, self.values.shape[2])) - self.values)

    def filtered(self, steps: Sinogram) -> Sinogram:
        """Weighted, less each image's mean, and with the filter that makes their squares the misfit."""
        axes = (1, 2)
        mean = jnp.sum(self.weights**2 * steps, axes, keepdims=True) / (
            jnp.sum(self.weights**2, axes, keepdims=True) + 1e-9
        )
        columns = steps.shape[2]
        frequencies = jnp.fft.rfftfreq(columns).astype(steps.dtype)
        response = jnp.sqrt(jnp.maximum(frequencies, 0.5 / columns)) / (
            2 * jnp.sin(np.pi * jnp.maximum(frequencies, 0.5 / columns))
        )
        response = response * jnp.exp(-2 * (np.pi * self.blur * frequencies) ** 2)
        return jnp.fft.irfft(jnp.fft.rfft(self.weights * (steps - mean)) * response, columns)

    def misfit(self, images: Sinogram) -> Float[Array, ""]:
        return jnp.sum(self.shares * jnp.sum(self.misses(images) ** 2, (1, 2))) / 2

    def only(self, kept: Bool[np.ndarray, " angles"]) -> "Steps":
        """With the other angles left out."""
        return eqx.tree_at(lambda steps: steps.shares, self, self.shares * (kept / kept.mean()).astype(np.float32))


def steps_of(images: Sinogram) -> Sinogram:
    """From each column to the next."""
    return jnp.roll(images, -1, 2) - images


def shares_of(angles: Float[np.ndarray, " angles"]) -> Float[np.ndarray, " angles"]:
    """Half the way to the nearest angle on either side, within a half turn. A missing wedge adds nothing."""
    order = np.argsort(angles % np.pi)
    gaps = np.diff((angles % np.pi)[order], append=(angles % np.pi)[order[0]] + np.pi)
    gaps = np.minimum(gaps, 2 * np.pi / len(angles))
    smooth = np.convolve(np.tile(gaps, 3), np.array([1, 2, 2, 1]) / 6, "same")[len(gaps) : 2 * len(gaps)]
    return smooth[np.argsort(order)].astype(np.float32)


def covered_rows(weights: Sinogram, share: float) -> Bool[Array, " rows"]:
    """Those that this share of the images has seen."""
    cover = weights.sum(axis=(0, 2))
    return cover > share * cover.max()


@functools.partial(jax.jit, static_argnames="columns")
def in_volume_s_frame(
    steps: Sinogram, weights: Sinogram, pose: Pose, shares: Array, blur: float, columns: int
) -> Steps:
    """From the steps on the canvas, so many columns about the axis."""
    moved = resized(pose.from_canvas(weights), columns)
    moved = jnp.where(moved > 0.1, jnp.minimum(moved, 1), 0)
    moved = moved * covered_rows(moved, _FEW_IMAGES)[:, None]
    return Steps(resized(pose.from_canvas(steps), columns), moved, shares, jnp.asarray(blur, steps.dtype))


def filtered_back_projection(projector: Projector, steps: Steps) -> Volume:
    """With no prior, and in no particular unit."""
    return -_pull(empty(steps.values.shape[1], projector.side).volume, projector, steps)


class State(NamedTuple):
    """That of FISTA, the accelerated proximal gradient method."""

    volume: Volume
    dual: Float[Array, "3 rows side side"]
    """The unit vectors along which the prior pulls."""


def empty(rows: int, side: int) -> State:
    """Nothing, as a start."""
    return State(jnp.zeros((rows, side, side), np.float32), jnp.zeros((3, rows, side, side), np.float32))


def inside(side: int) -> Bool[np.ndarray, "side side"]:
    """The voxels that stay in view at every angle."""
    return np.hypot(*(np.indices((side, side)) - side // 2)) < side / 2 - 1


@jax.jit
def _pull(volume: Volume, projector: Projector, steps: Steps) -> Volume:
    """The misfit's gradient."""
    return inside(projector.side) * projector.back_project(jax.grad(steps.misfit)(projector.project(volume)))


def curvature_of(projector: Projector, steps: Steps) -> float:
    """The misfit's greatest, by a power iteration, with a margin."""
    blank = eqx.tree_at(lambda own: own.values, steps, jnp.zeros_like(steps.values))
    shape = (steps.values.shape[1], projector.side, projector.side)
    volume = np.random.default_rng(0).standard_normal(shape, np.float32)
    for _ in range(6):
        volume = np.asarray(_pull(volume / np.linalg.norm(volume), projector, blank))
    return 1.2 * float(np.linalg.norm(volume))


@jax.jit
def iterate(state: State, projector: Projector, steps: Steps, curvature: float, weight: float, count: int) -> State:
    """So many steps on the misfit plus `weight` times the total variation."""

    def advance(number: Array, carry: tuple[Volume, State]) -> tuple[Volume, State]:
        ahead, before = carry
        after = _denoised(ahead - _pull(ahead, projector, steps) / curvature, weight / curvature, before.dual)
        momentum = (number / (number + 3)).astype(ahead.dtype)
        return after.volume + momentum * (after.volume - before.volume), after

    return jax.lax.fori_loop(0, count, advance, (state.volume, state))[1]


def differences(volume: Volume) -> Float[Array, "3 rows side side"]:
    """To the next voxel along each axis, cyclically."""
    return jnp.stack([jnp.roll(volume, -1, axis) - volume for axis in range(3)])


def _denoised(volume: Volume, weight: float, dual: Array) -> State:
    """The nearest volume that is not negative and varies little, by Chambolle's projection."""

    def primal(dual: Array) -> Volume:
        pulled = sum(jnp.roll(dual[axis], 1, axis) - dual[axis] for axis in range(3))
        return inside(len(volume[0])) * jnp.maximum(volume - weight * pulled, 0)

    def improve(_: Array, dual: Array) -> Array:
        dual = dual + differences(primal(dual)) / (8 * weight + 1e-30)
        return dual / jnp.sqrt(jnp.maximum(dual[0] ** 2 + dual[1] ** 2 + dual[2] ** 2, 1))

    dual = jax.lax.fori_loop(0, _PRIOR_STEPS, improve, dual)
    return State(primal(dual), dual)


def held_out_angles(angles: Float[np.ndarray, " angles"]) -> Bool[np.ndarray, " angles"]:
    """Evenly over the range, and none at its ends."""
    return np.argsort(np.argsort(angles)) % _ONE_IN == _ONE_IN // 2


def choose_weight(
    state: State,
    projector: Projector,
    steps: Steps,
    curvature: float,
    held_out: Bool[np.ndarray, " angles"],
    spread: float,
) -> tuple[State, float]:
    """The weight under which the other angles best predict those that are held out, and the volume that they give."""
    training = steps.only(~held_out)
    best = (np.inf, state, 0.0)
    for weight in _FIRST_WEIGHT * spread / _FACTOR ** np.arange(_MOST_WEIGHTS):
        state = iterate(state, projector, training, curvature / (~held_out).mean(), float(weight), _STEPS_A_WEIGHT)
        misfit = float(misfit_of(projector.project(state.volume), steps.only(held_out)))
        if misfit > best[0]:
            break
        best = (misfit, state, float(weight))
    return best[1:]


@jax.jit
def misfit_of(images: Sinogram, steps: Steps) -> Float[Array, ""]:
    """`Steps.misfit`, compiled."""
    return steps.misfit(images)
