"""How the scan spreads the beam over the object."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..model.effect import Light
from ..model.scan import Scan, split_positions
from ..numerics.elementary import abs2, divide, fast_length
from .fit import Estimate, Fit, places_of

# A pixel counts as lit when it receives this share of the greatest dose.
_LIT_SHARE = 0.3


def dose_map(fit: Fit, shares: Float[Array, "frames places"] | float = 1.0) -> Float[Array, "*shape"]:
    """The probe's intensity summed over the places of the frames in use, each with its share."""
    geometry, (x, probe, _), used = fit.geometry, fit.estimate, fit.geometry.light[:, None] > 0
    shares = jnp.broadcast_to(used * shares, geometry.corners.shape[:2]).astype(geometry.light.dtype)
    return spread(probe, geometry.corners, places_of(fit)[0], shares, x.shape[1:], geometry.periodic)


def spread(
    probe: Complex[Array, "modes *window"],
    corners: Int[Array, "frames places axes"],
    shifts: Float[Array, "frames places axes"] | None,
    shares: Float[Array, "frames places"] | float,
    shape: tuple[int, ...],
    periodic: bool,
) -> Float[Array, "*shape"]:
    """A fraction of a pixel counts: at a sharp probe's rim it can double the dose, and steps would overshoot."""
    grid = shape if periodic else tuple(map(fast_length, shape))
    if shifts is not None:
        around = np.indices([2] * len(shape), np.int32).reshape(len(shape), -1).T[:, None, None]
        fractions = jnp.clip(shifts, 0, 1)
        corners = (corners + around) % np.array(grid, np.int32)
        shares = shares * jnp.where(around, fractions, 1 - fractions).prod(axis=-1)
    # Spare rows all repeat one position, and on a GPU their additions would contend. So they fall outside.
    corners = jnp.where(jnp.expand_dims(jnp.asarray(shares) == 0, -1), max(grid), corners)
    visits = jnp.zeros(grid, probe.real.dtype).at[*jnp.unstack(corners, axis=-1)].add(shares, mode="drop")
    dose = jnp.fft.irfftn(jnp.fft.rfftn(visits) * jnp.fft.rfftn(abs2(probe).sum(axis=0), grid), grid)
    return jnp.maximum(dose[*map(slice, shape)], 0)


def scan_dose(probe: Complex[Array, "modes *window"], scan: Scan) -> Float[Array, "*shape"]:
    """The dose map of a scan as it is described."""
    return spread(
        probe, *split_positions(scan, probe.real.dtype), 1.0, scan.object_shape(probe.shape[1:]), scan.periodic
    )


def lit_region(dose: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """The pixels that the scan determines well."""
    return dose >= _LIT_SHARE * dose.max()


def overlap(dose: Float[Array, "*shape"], probe: Complex[Array, "modes *window"], count: Any) -> Float[Array, ""]:
    """How many of `count` frames share a typical photon's pixel: 1 if no two overlap."""
    return ((dose / dose.sum()) ** 2).sum() * count / ((abs2(probe).sum(axis=0) / abs2(probe).sum()) ** 2).sum()


def probe_width(probe: Complex[Array, "modes *window"]) -> Float[Array, ""]:
    """The RMS distance of the probe's power from its centre, along one axis, in pixels."""
    power = abs2(probe).sum(axis=0) / abs2(probe).sum()
    places = jnp.indices(power.shape, power.dtype).reshape(power.ndim, -1)
    offsets = places - jnp.sum(power.ravel() * places, axis=1, keepdims=True)
    return jnp.sqrt(jnp.sum(power.ravel() * offsets**2) / power.ndim)


def settled(fit: Fit) -> tuple[Fit, Float[Array, "*shape"]]:
    """The fit after each effect's `on_settle`, with each patch at the floor of its position; and its dose map."""
    fit = _recut(fit)
    waves, effects, dose = fit.estimate.waves, [], dose_map(fit, places_of(fit)[1])
    light = Light(jnp.sign(fit.geometry.light), divide(dose, 2 * fit.prior_weight), lit_region(dose))
    for effect in fit.estimate.effects:
        effect, waves = effect.on_settle(waves, light)
        effects.append(effect)
    probe = fit.estimate.probe if fit.geometry.fixed_probe else waves.probe
    return fit._replace(estimate=Estimate(waves.object, probe, tuple(effects))), dose


class Lighting(NamedTuple):
    fit: Fit
    dose: Float[Array, "*shape"]
    """These two are as `settled` gives them."""
    positions: Float[Array, "frames axes"]
    """Of each frame's first place."""
    even_dose: Float[Array, "*shape"]
    """As if the beam were as bright in every frame."""


def lighting(fit: Fit) -> Lighting:
    """One program serves the start of every round, and every look at the fit."""
    fit, dose = settled(fit)
    shifts = places_of(fit)[0]
    positions = fit.geometry.corners + (jnp.zeros((), dose.dtype) if shifts is None else shifts)
    return Lighting(fit, dose, positions[:, 0], dose_map(fit))


def _recut(fit: Fit) -> Fit:
    """A patch that would leave the object stays at its edge, and so does its position."""
    geometry, shape = fit.geometry, np.array(fit.estimate.object.shape[1:], np.int32)
    if (shifts := places_of(fit)[0]) is None or geometry.shifts is None:
        return fit
    corners = geometry.corners + jnp.floor(shifts).astype(np.int32)
    room = shape - np.array(fit.estimate.probe.shape[1:], np.int32)
    inside = corners % shape if geometry.periodic else jnp.clip(corners, 0, room)
    fractions = shifts % 1 + (0 if geometry.periodic else corners - inside)
    # Just below 1, adding the fraction to the corner could round up to the next pixel.
    base = jnp.clip(fractions, 0, 1 - 2e-7 * int(shape.max())) - (shifts - geometry.shifts)
    return fit._replace(geometry=dataclasses.replace(geometry, corners=inside, shifts=base))
