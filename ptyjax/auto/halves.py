"""A second opinion on a fit that leaves much unexplained: do two halves of the frames give the same image?

A beam that differs at random from frame to frame leaves much, but averages out. Wrong positions do not.
"""

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from ..numerics.ramps import ramp_in
from ..optimize.leaves.objective import ModelObjective
from ..optimize.minibatches import new_run
from ..progress import Stage
from .training import Trainer

# The phase is compared between these two widths of a Gaussian, in pixels.
_FINE = 1.0
_COARSE = 12.0
_TOLERANCE = 1e-3
_MOST_PASSES = 30


def error_by_halves(trainer: Trainer, objective: ModelObjective) -> float:
    """The RMS error of the phase over its own RMS. Each half begins from a clear object, under the fitted probe."""
    data = trainer.data
    objective, image = data.settled(objective)
    lit = np.asarray(image.lit)
    clear = objective.with_model(object=np.full_like(objective.model.object, abs(image.projection[lit]).mean()))
    is_first = np.random.default_rng(trainer.seed).random(len(objective.active)) < 0.5
    halves = []
    for half in (is_first, ~is_first):
        own = clear.replace(active=objective.active & half)
        run = trainer.until_stalled(new_run(own), Stage.VALIDATION)
        fitted = trainer.converge(run.objective.replace(active=own.active), Stage.VALIDATION, _TOLERANCE, _MOST_PASSES)
        halves.append(jax.device_get(fitted.model.object).prod(axis=0))
    # The whole has half the variance of a half, and so a quarter of that of their difference.
    difference = _detail(halves[0] * halves[1].conj(), lit) / 2
    return float(difference.std() / (_detail(image.projection, lit).std() + 1e-30))


def _detail(wave: Complex[np.ndarray, "*shape"], lit: Bool[np.ndarray, "*shape"]) -> Float[np.ndarray, " lit"]:
    """The phase of each lit pixel against that of its surroundings."""
    wave = lit * wave / np.asarray(ramp_in(lit * wave))
    fine, coarse = (scipy.ndimage.gaussian_filter(wave, width) for width in (_FINE, _COARSE))
    return np.angle(fine * coarse.conj())[lit]
