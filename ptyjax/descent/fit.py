"""The state of a fit, and what some of its frames depend on."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..model.backends import BeamPath, Scene
from ..model.effect import Effect, Waves, fitted_fields, overrides, rows_of
from ..model.exposure import Exposure
from ..model.likelihood import Likelihood
from ..numerics.pairs import as_pairs, from_pairs


class Estimate(NamedTuple):
    """What a fit may change. Frames have a mean of 1, and the object an amplitude of about 1."""

    object: Complex[Array, "slices *shape"]
    probe: Complex[Array, "modes *window"]
    effects: tuple[Effect, ...] = ()

    @property
    def waves(self) -> Waves:
        return Waves(self.object, self.probe)


class Geometry(eqx.Module):
    """Where the frames are. Each has one place, unless several beams light it at once."""

    corners: Int[Array, "frames places axes"]
    shifts: Float[Array, "frames places axes"] | None
    """From each corner to the position, before any effect moves it."""
    light: Float[Array, " frames"]
    """Each frame's mean count, as far as that is known. It is 0 for one that is left out."""
    path: BeamPath
    periodic: bool = eqx.field(static=True)
    fixed_probe: bool = eqx.field(static=True)
    reciprocal: bool = eqx.field(static=True, default=False)
    """Whether the object is the specimen's spectrum, as in Fourier ptychography."""


class Fit(NamedTuple):
    """Its choices are values, so that one program serves every candidate and stage."""

    estimate: Estimate
    geometry: Geometry
    likelihood: Likelihood
    free: Float[Array, " effects"]
    """For each effect, 1 if it is fitted and 0 while it idles."""
    prior_weight: Float[Array, ""]
    """The misfit that stands for one unit of log probability."""

    def with_estimate(self, **changes: Any) -> "Fit":
        return self._replace(estimate=self.estimate._replace(**changes))


def unknowns(fit: Fit) -> Estimate:
    """The estimate in real arrays, with None for what is held. Gradients and steps have this form."""
    x, probe, effects = fit.estimate
    return as_pairs(Estimate(x, None if fit.geometry.fixed_probe else probe, tuple(map(fitted_fields, effects))))  # type: ignore[arg-type]


def with_unknowns(fit: Fit, values: Estimate) -> Fit:
    """The inverse of `unknowns`."""
    return fit._replace(estimate=eqx.combine(from_pairs(values), fit.estimate))


def exposures(fit: Fit, numbers: Any = slice(None)) -> list[Exposure]:
    """For some frames: the bare exposure, and what each effect in turn makes of it."""
    geometry = fit.geometry
    shifts = None if geometry.shifts is None else geometry.shifts[numbers]
    found = [Exposure(fit.estimate.probe, jnp.ones(geometry.corners[numbers].shape[:2], geometry.light.dtype), shifts)]
    for effect in fit.estimate.effects:
        found.append(rows_of(effect, numbers).on_exposure(found[-1]))
    return found


def scene_of(fit: Fit, numbers: Int[Array, " batch"]) -> Scene:
    hooked = [e for e in fit.estimate.effects if overrides(e, "on_frames") or overrides(e, "on_probe")]
    return Scene(exposures(fit, numbers)[-1], [rows_of(effect, numbers) for effect in hooked])


def places_of(fit: Fit) -> tuple[Float[Array, "frames places axes"] | None, Float[Array, "frames places"]]:
    """The shift from each corner to the mean of its shots, and their summed intensity."""
    exposure, (frames, places, axes) = exposures(fit)[-1], fit.geometry.corners.shape
    shares = exposure.amplitude.reshape(frames, places, -1) ** 2
    if exposure.shift is None:
        return None, shares.sum(axis=2)
    weights = (shares + 1e-20) / (shares + 1e-20).sum(axis=2, keepdims=True)
    return jnp.sum(weights[..., None] * exposure.shift.reshape(frames, places, -1, axes), axis=2), shares.sum(axis=2)


def penalty(fit: Fit) -> Float[Array, ""] | None:
    """The priors' share of the objective, or None if there are none."""
    terms = [effect.on_prior(fit.estimate.waves) for effect in fit.estimate.effects]
    return fit.prior_weight * jax.tree.reduce(jnp.add, terms) if jax.tree.leaves(terms) else None


def has(fit: Fit, member: str) -> bool:
    """Whether some effect has a method of this name."""
    return any(overrides(effect, member) for effect in fit.estimate.effects)


def permitted(x: Complex[Array, "slices *shape"], fit: Fit) -> Complex[Array, "slices *shape"]:
    """The nearest object that the effects allow."""
    for effect in fit.estimate.effects:
        x = effect.on_object(x)
    return x
