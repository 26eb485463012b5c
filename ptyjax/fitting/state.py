"""A fit as its steps see it: the plan and the data, which stay, and the state, which each step hands to the next."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

import equinox as eqx
import optax
from jaxtyping import Array, Float

from ..feeding.batches import FirstParts, Frames
from ..model.effect import Effect, Setting
from ..numerics.control import scalar
from .estimate import Estimate, Geometry
from .likelihood import Likelihood
from .survey import Survey

LikelihoodName = Literal["amplitude", "poisson", "gaussian"]


class Plan(eqx.Module):
    """What is to be fitted, and how."""

    effects: tuple[Effect, ...] = ()
    """In the order in which they act."""
    wanted: tuple[bool | None, ...] = eqx.field(static=True, default=())
    """For each effect, True if it is asked for, or None to leave that to the data."""
    trials: tuple[Effect, ...] = ()
    """Those that are tried in turn, if the fit stays above the noise."""
    spare: tuple[type, ...] = eqx.field(static=True, default=())
    """The kinds of effect that are fitted as a precaution, and dropped if the fit reaches the noise without them."""
    free_probe: bool = eqx.field(static=True, default=False)
    modes: int = eqx.field(static=True, default=1)
    likelihood: LikelihoodName | None = eqx.field(static=True, default=None)
    raster_period: tuple[int, ...] | None = eqx.field(static=True, default=None)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    seed: int = eqx.field(static=True, default=0)
    enough: float = 0.0
    """A fit within this many times the noise needs no trials, because an earlier scan's got no further with them."""
    brief: bool = eqx.field(static=True, default=False)
    """Stop after a few passes, which is enough to tell a right geometry from a wrong one."""


class Fit(NamedTuple):
    """The state of a fit. Its choices are values, so under `jax.jit` the same code makes them."""

    estimate: Estimate
    geometry: Geometry
    likelihood: Likelihood
    free: tuple[Float[Array, ""], ...]
    """For each of the estimate's effects, 1 if it is fitted, and 0 while it waits to be called for."""
    prior_weight: Float[Array, ""]
    """The misfit that stands for one unit of log probability. It is 0 until the noise is known."""


class Origin(NamedTuple):
    """How far the first estimate has come."""

    lag_stages_left: int
    is_rough: bool
    """Whether steps on small batches would still gain."""


NO_PROBE, FLAT, ROUGH, CLOSE = Origin(5, True), Origin(4, True), Origin(0, True), Origin(0, False)


@dataclasses.dataclass
class Findings:
    """What a fit has come upon, besides its estimate. Frames count from 0."""

    is_thick: bool = False
    left_out: list[int] = dataclasses.field(default_factory=list)
    put_back: list[int] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class Job:
    """What stays the same throughout a fit."""

    frames: Frames
    survey: Survey
    setting: Setting
    plan: Plan
    on_pass: Callable[..., None]
    """Gets the stage's name, its misfit, the best fit so far, and where a fit that goes on from that must begin."""
    findings: Findings = dataclasses.field(default_factory=Findings)
    is_trial: bool = False

    def aside(self, fit: Fit, origin: Origin) -> "Job":
        """For a fit that may be thrown away. Meanwhile this one counts as the best."""
        return dataclasses.replace(
            self, on_pass=lambda name, value, *_: self.on_pass(name, value, fit, origin, True), is_trial=True
        )


def some_parts(job: Job, fit: Fit, parts: int) -> tuple[Job, Fit]:
    """The job and the fit on at most so many random parts of the frames."""
    parts = min(parts, job.frames.parts)
    geometry = dataclasses.replace(fit.geometry, used=scalar(fit.geometry.used) * (parts / job.frames.parts))
    return dataclasses.replace(job, frames=FirstParts(job.frames, parts)), fit._replace(geometry=geometry)
