"""What the optimisers minimise, and the variables in which they do it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..data.block import Block
from ..data.frames import Passes
from ..model.gradient import Total
from ..model.likelihood import Batch, Likelihood
from ..numerics.arrays import Scalar, Values

Sums = Float[Values, "frames 3"]
"""For each frame its misfit, Σ (√model − √counts)² and Σ counts."""


class Rates(NamedTuple):
    """The share of a Newton step that each kind of unknown takes. 0 freezes it."""

    object: Scalar = 1.0
    probe: Scalar = 1.0
    shared: Scalar = 0.5
    """For the fields of effects that all frames share."""
    per_frame: Scalar = 0.25
    """Less, since the object can take up much of what one frame's unknowns do."""
    cutoff: Scalar = np.inf
    """The highest frequency of the smooth fields, in cycles a pixel."""
    dim: Scalar = 0.005
    """Pixels with less than this share of the greatest dose move as if they had it, since they hold mostly noise."""
    fraction: Scalar = 1.0
    """The share of the frames that makes a step."""
    delicate: Scalar = 1.0
    """A further factor for what an effect lists as `delicate`."""


NEWTON = Rates()
NEAR_MINIMUM = Rates(dim=1e-6)
"""For a fit that is to converge at its dim rim too."""


class Objective(eqx.Module):
    """The misfit of the active frames plus a penalty, at some values of the unknowns. Counts have a mean of 1."""

    likelihood: Likelihood
    active: Bool[Values, " frames"]
    prior_weight: Float[Values, ""]
    """The misfit that stands for one unit of log probability."""

    @abc.abstractmethod
    def unknowns(self) -> PyTree:
        """Their values, in real arrays. Gradients have this form too."""

    @abc.abstractmethod
    def with_unknowns(self, values: PyTree) -> Self:
        """The inverse of `unknowns`."""

    @abc.abstractmethod
    def total(self, batch: Batch, block: Block) -> Total:
        """The sums and the gradient of one device's active frames, among these of the block."""

    @abc.abstractmethod
    def penalty(self) -> Float[Array, ""] | None:
        """Minus the logarithm of the priors, or None if there are none."""

    @abc.abstractmethod
    def preconditioned(self, frames: Passes, rates: Rates) -> tuple[Self, "Preconditioner"]:
        """Measure the curvature here. The objective may first be put into a standard form."""

    @abc.abstractmethod
    def on_xla(self) -> Self:
        """Without the kernel, so that its gradient can be differentiated."""

    @property
    @abc.abstractmethod
    def pixels(self) -> int:
        """How many a frame has."""

    @property
    def is_all_kernel(self) -> bool:
        """Whether XLA has nothing to do for each pixel of each frame, so that its loops need not be optimised."""
        return False

    def after_pass(self, sums: Sums) -> Self:
        """With what a pass has shown of the frames."""
        return self

    def replace(self, **changes: object) -> Self:
        """A copy with other values in some fields."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]


class Preconditioner(eqx.Module):
    """A change of *variables*, along which the misfit curves about equally. The optimisers step in those.

    Each unknown has a variable of its own. That alone leaves smooth changes of a phase slow, since they only tilt the
    beam a little. So *smooth fields* can be variables too.
    """

    unit: Float[Values, ""]
    """How far a unit step moves a typical unknown. A user's optimiser sees the variables in that unit."""

    @abc.abstractmethod
    def for_minibatches(self) -> Self:
        """Without the smooth fields, whose gradient one minibatch gives too noisily."""

    @abc.abstractmethod
    def for_full_batch(self, objective: Objective) -> Self:
        """With the smooth fields."""

    @abc.abstractmethod
    def zeros(self, objective: Objective) -> PyTree:
        """A step of no length."""

    @abc.abstractmethod
    def tangent(self, objective: Objective, step: PyTree) -> PyTree:
        """The change of the unknowns, to first order in the step."""

    @abc.abstractmethod
    def moved(self, objective: Objective, step: PyTree) -> PyTree:
        """The unknowns after a step."""

    def parameters(self, objective: Objective) -> PyTree:
        """What a user's optimiser is told of the point, as for a weight decay. Scaled variables have no origin."""
        return self.zeros(objective)

    def pulled(self, objective: Objective, gradient: PyTree) -> PyTree:
        """From a gradient in the unknowns to that in the variables."""
        return jax.linear_transpose(lambda step: self.tangent(objective, step), self.zeros(objective))(gradient)[0]

    def with_own_steps(self, step: PyTree, gradient: PyTree, misfits: Float[Array, " frames"]) -> PyTree:
        """A minibatch's step, in which any unknowns that belong to one frame take a step of their own."""
        return step


OnPass = Callable[[Objective, Float[np.ndarray, "frames 3"]], None]
"""It is called on the host after each pass, with the objective so far and its sums."""


def no_sums(objective: Objective) -> Float[Array, "frames 3"]:
    """Those of no frames."""
    return jnp.zeros((len(objective.active), 3), objective.prior_weight.dtype)


def add_block(total: Total | None, block: Block, objective: Objective) -> Total:
    """The total with every frame of a block, on all devices. `Passes.run` takes it."""
    own = block.summed(objective.total(block.whole(), block))
    return own if total is None else jax.tree.map(jnp.add, total, own)


def with_penalty(objective: Objective, gradient: PyTree, share: Scalar = 1.0) -> tuple[Float[Array, ""], PyTree]:
    """A share of the weighted penalty, and a gradient plus that of this share."""

    def weighted(values: PyTree) -> tuple[Values, bool]:
        penalty = objective.with_unknowns(values).penalty()
        return share * objective.prior_weight * (0 if penalty is None else penalty), penalty is not None

    (value, has_priors), own = jax.value_and_grad(weighted, has_aux=True)(objective.unknowns())
    return value, jax.tree.map(jnp.add, gradient, own) if has_priors else gradient


def residual_of(sums: Sums) -> float:
    """‖√model − √counts‖ / ‖√counts‖."""
    with np.errstate(invalid="ignore"):
        return float(np.sqrt(np.sum(sums[:, 1]) / max(np.sum(sums[:, 2]), 1e-30)))
