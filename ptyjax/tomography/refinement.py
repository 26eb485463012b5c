"""Fitting the volume, the moves and the probe to the frames themselves.

The angles then share what they know, so a scan needs less overlap and less dose than its own image would.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .frames import Frames, Optics
from .inversion import differences, inside
from .projections import Pose, resized
from .projector import Projector, Volume
from .series import Say

# The prior's weights, over the one at which its penalty is half a unit of log probability for each voxel.
_WEIGHTS = (0.3, 0.15, 0.075)
_STEPS_A_WEIGHT = 12
_LAST_STEPS = 10
# The total variation is rounded below this share of the volume's spread, so that it has a gradient.
_ROUNDING = 0.03
# A negative voxel costs as much as a step of its own size would, times this for each rounding that it is below zero.
_NEGATIVE = 1.0
# L-BFGS keeps this many pairs, each as large as four volumes.
_PAIRS = 5


class Unknowns(NamedTuple):
    """All that the frames of a series depend on."""

    volume: Volume
    """The size of the phase that each voxel adds."""
    pose: Pose
    absorption: Float[Array, ""]
    """The loss of the amplitude's logarithm for each radian, which is β / δ."""
    optics: Optics


class _Problem(eqx.Module):
    """The variables are scaled so that the misfit curves about equally along each."""

    first: Unknowns
    scales: Unknowns
    """That of the volume is a filter."""
    projector: Projector
    rounding: Float[Array, ""]
    columns: int = eqx.field(static=True)

    @jax.jit
    def at(self, step: Unknowns) -> Unknowns:
        others = jax.tree.map(jnp.multiply, self.scales[1:], step[1:])
        change = jnp.fft.irfftn(jnp.fft.rfftn(step.volume) * self.scales.volume, step.volume.shape)
        return jax.tree.map(jnp.add, self.first, Unknowns(inside(self.projector.side) * change, *others))

    @jax.jit
    def images(self, unknowns: Unknowns) -> Float[Array, "angles rows columns"]:
        return self._posed(self.projector.project(unknowns.volume), unknowns.pose)

    @jax.jit
    def pulled(
        self, unknowns: Unknowns, gradients: tuple[Array, Array, Optics], weight: float
    ) -> tuple[Array, Unknowns]:
        """The weighted penalty, and from the misfit's gradients, that of their sum in the variables."""
        in_images, in_absorption, in_optics = gradients
        pull_back = jax.vjp(self._posed, self.projector.project(unknowns.volume), unknowns.pose)[1]
        in_projections, in_pose = pull_back(in_images)
        penalty, in_volume = jax.value_and_grad(self.penalty)(unknowns.volume)
        in_volume = weight * in_volume + self.projector.back_project(in_projections)
        gradient = Unknowns(in_volume, in_pose, in_absorption, in_optics)
        return weight * penalty, jax.vjp(self.at, gradient)[1](gradient)[0]

    @jax.jit
    def penalty(self, volume: Volume) -> Float[Array, ""]:
        variation = jnp.sqrt(jnp.sum(differences(volume) ** 2, axis=0) + self.rounding**2) - self.rounding
        return jnp.sum(variation + _NEGATIVE * jnp.minimum(volume, 0) ** 2 / self.rounding)

    def _posed(self, projections: Array, pose: Pose) -> Array:
        return pose.to_canvas(resized(projections, self.columns))


def refine(first: Unknowns, frames: Frames, projector: Projector, spread: float, say: Say) -> Unknowns | None:
    """The unknowns that fit the frames, or None if they predict the held-out ones no better than the first."""
    problem = _Problem(first, first, projector, jnp.float32(_ROUNDING * spread), frames.columns)
    seen_voxels = np.sum(np.asarray(first.volume) > 0.1 * spread)
    usual_weight = frames.unit * seen_voxels / float(problem.penalty(first.volume))

    def held_out_misfit(unknowns: Unknowns) -> float:
        return frames.misfits(problem.images(unknowns), unknowns.absorption, unknowns.optics, held_out=True).sum()

    best = (held_out_misfit(first), first, 0.0)
    for weight in usual_weight * np.array(_WEIGHTS):
        say(f"fitting the frames, with a prior of weight {weight / usual_weight:.2g}")
        found = _descend(_scaled(problem, best[1], frames, weight), frames, weight, _STEPS_A_WEIGHT, False)
        misfit = held_out_misfit(found)
        if not misfit < best[0]:
            break
        best = (misfit, found, weight)
    _, found, weight = best
    if found is first:
        return None
    say("fitting all frames")
    return _descend(_scaled(problem, found, frames, weight), frames, weight, _LAST_STEPS, True)


def _scaled(problem: _Problem, first: Unknowns, frames: Frames, weight: float) -> _Problem:
    """Projections blur a volume by 1 / |k|, and the frames hardly show detail that is coarser than the beam."""
    images = np.asarray(problem.images(first))
    dose = frames.dose
    shape = first.volume.shape
    down, deep, across = np.ix_(np.fft.fftfreq(shape[0]), np.fft.fftfreq(shape[1]), np.fft.rfftfreq(shape[2]))
    in_plane = np.maximum(np.hypot(deep, across), 0.5 / shape[1])
    squared = in_plane**2 + down**2
    of_data = len(images) * np.sum(dose**2) / dose.sum() / (np.pi * in_plane) * squared / (squared + frames.coarsest**2)
    of_prior = weight * (4 * np.sin(np.pi * np.sqrt(squared).clip(0, 0.5)) ** 2) / (3 * float(problem.rounding))
    of_moves = np.stack(
        [
            np.sum(dose * np.diff(images, axis=axis, append=0) ** 2 * (dose > 0.2 * dose.max()), (1, 2))
            for axis in (1, 2)
        ],
        axis=1,
    )
    of_moves = np.maximum(of_moves, 0.1 * of_moves.mean(axis=0))
    curvatures = Unknowns(
        of_data + of_prior,
        Pose(of_moves, of_moves[:, 1].sum() * shape[0] ** 2 / 20),
        2 * np.sum(dose * images**2),
        frames.curvatures(),
    )
    scales = jax.tree.map(lambda curvature: jnp.asarray(curvature**-0.5, np.float32), curvatures)
    return eqx.tree_at(lambda own: (own.first, own.scales), problem, (first, scales))


def _descend(problem: _Problem, frames: Frames, weight: float, steps: int, with_held_out: bool) -> Unknowns:
    zeros, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, problem.first))

    def value_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        unknowns = problem.at(unravel(jnp.asarray(vector, np.float32)))
        value, gradients = frames.gradients(
            problem.images(unknowns), unknowns.absorption, unknowns.optics, with_held_out
        )
        penalty, gradient = problem.pulled(unknowns, gradients, float(weight))
        return value + float(penalty), np.asarray(ravel_pytree(gradient)[0], float)

    # SciPy's first step has unit length, and one of the length of the gradient is near the best.
    value, gradient = value_and_gradient(np.asarray(zeros))
    length = 0.5 * np.linalg.norm(gradient) + 1e-30

    def in_lengths(vector: np.ndarray) -> tuple[float, np.ndarray]:
        own = value_and_gradient(length * vector) if vector.any() else (value, gradient)
        return (own[0] - value) / length**2, own[1] / length

    options = {"maxfun": steps, "maxiter": steps, "maxcor": _PAIRS, "ftol": 0, "gtol": 0}
    found = scipy.optimize.minimize(in_lengths, np.zeros(len(zeros)), jac=True, method="L-BFGS-B", options=options)
    return problem.at(unravel((length * found.x).astype(np.float32)))
