"""The best experiment within limits: a coarse look over them, and then gradients."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..errors import InputError
from ..result.result import Result
from ..units import format_length
from .earlier import experiment_of
from .experiment import PARAMETERS, Experiment, as_quantity
from .prediction import predict
from .rehearsal import solver_error
from .specimens import Ensemble, ensemble_of
from .tuning import Design

# The band of detail by default, as the widths of two Gaussians in pixels.
_BAND = (1.0, 12.0)
# Above this predicted error, there is no image to speak of.
_HOPELESS = 0.8
# Twice as many frames must lower the error by this share, or they are not worth their time.
_FRAME_COST = 0.015
# One aberration may offset another, so a range ends only where it alone makes the probe this many times too wide.
_FAR_TOO_CROWDED = 1.25
_LOOKS = 12
_STEPS = 10
_PLATE_STEPS = 60
_SOLVER_STEPS = 4
# Fits may move a parameter by this share of its range from the prediction's best.
_NEAR = 0.1
_MOST_POINTS = 32


def as_band(band: Any, experiment: Experiment) -> Float[np.ndarray, " 2"]:
    """In pixels."""
    if band is None:
        return np.array(_BAND)
    if np.shape(band) != (2,):
        raise InputError(f"'band' must be two lengths, the finest and the coarsest detail, not {band!r}")
    widths = np.array([as_quantity("band", width, "length") for width in band]) / experiment.pixel_size
    if not 0 <= widths[0] < widths[1] or widths[1] < 0.5 or widths[0] > max(experiment.detector) / 4:
        pixel, window = (format_length(float(experiment.pixel_size) * n) for n in (1, max(experiment.detector)))
        raise InputError(f"'band' must rise, and lie between the pixel of {pixel} and the window of {window}")
    return widths


def predict_error(experiment: Experiment, specimen: Any, *, band: Any = None) -> Float[Array, ""]:
    """The RMS error that the default solver will leave in the phase, over the phase's own RMS, with no probe given.

    It is differentiable in whatever `Experiment.replace` changes.

    Args:
        specimen: "atoms", "cells" or "chip"; an image at the experiment's pixel, which is a phase in radians if it is
            real; or an earlier `Result`.
        band: Two lengths. Detail is judged between Gaussian blurs of these widths, by default 1 and 12 pixels.
    """
    ensemble = ensemble_of(specimen, experiment.detector, float(experiment.pixel_size), float(experiment.wavelength))
    return predict(experiment, ensemble, as_band(band, experiment)).error


class Space(eqx.Module):
    """The experiments that are allowed. Each parameter runs from 0 to 1, and the plate's phases follow, in turns."""

    first: Experiment
    ends: Float[np.ndarray, "parameters 2"]
    names: tuple[str, ...] = eqx.field(static=True)
    points: int = eqx.field(static=True)

    def at(self, point: Float[Any, " n"]) -> Experiment:
        values = self.ends[:, 0] + point[: len(self.names)] * (self.ends[:, 1] - self.ends[:, 0])
        plate = {"phase_plate": 2 * np.pi * point[len(self.names) :].reshape(self.points, -1)} if self.points else {}
        return self.first.replace(**dict(zip(self.names, values, strict=True)), **plate)

    def bounds(self, point: Float[Any, " n"], reach: Mapping[str, float] | None = None) -> list[tuple[Any, Any]]:
        """For SciPy: the limits, and no further from a point than each parameter's reach."""
        near = zip(point, (1 if reach is None else reach[name] for name in self.names), strict=False)
        return [(max(at - most, 0), min(at + most, 1)) for at, most in near] + [(None, None)] * self.points**2


def space_of(experiment: Experiment, vary: Mapping[str, Any]) -> Space:
    """Or an error, for limits that make no sense."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("'vary' must name at least one parameter, such as {'defocus': ('0nm', '30nm')}")
    if unknown := set(vary) - {*PARAMETERS, "phase_plate"}:
        raise InputError(f"'{unknown.pop()}' cannot be varied: choose from {', '.join(PARAMETERS)}, phase_plate")
    points = vary.get("phase_plate", 0)
    limits = {name: ends for name, ends in vary.items() if name in PARAMETERS}
    if "phase_plate" in vary and not (isinstance(points, int) and 2 <= points <= _MOST_POINTS):
        raise InputError(f"'phase_plate' must be the points across the aperture, 2 to {_MOST_POINTS}, not {points!r}")
    rows = []
    for name, ends in limits.items():
        if np.shape(ends) != (2,):
            raise InputError(f"'{name}' needs a lower and an upper limit, not {ends!r}")
        rows.append([float(as_quantity(name, end, PARAMETERS[name])) for end in ends])
        if rows[-1][0] > rows[-1][1]:
            raise InputError(f"the limits of '{name}' contradict each other: {ends[0]} is above {ends[1]}")
    return Space(experiment, np.reshape(rows, (-1, 2)), tuple(limits), points)


def _within_reach(space: Space) -> Space:
    """Without the parts of each range that cannot be sampled, or where frames do not overlap.

    Ranges that differ only in those parts are then searched alike.
    """
    ends = space.ends.copy()
    least_crowded = dict(zip(space.names, np.clip(0, *ends.T), strict=True))
    for row, name in zip(ends, space.names, strict=True):
        if name == "step":
            row[1] = np.clip(float(space.first.pixel_size) * min(space.first.detector) / 2, *row)
            continue

        def excess(value: float, name: str = name) -> float:
            return float(_crowding(space.first.replace(**least_crowded | {name: value}))) - _FAR_TOO_CROWDED

        for side, end in enumerate(row):
            if excess(least_crowded[name]) < 0 < excess(end):
                row[side] = scipy.optimize.brentq(excess, least_crowded[name], end, xtol=1e-30, rtol=1e-3)
    return eqx.tree_at(lambda space: space.ends, space, ends)


_crowding = jax.jit(Experiment._crowding)


class Terms(NamedTuple):
    """What is to be lowered, and what must stay below 1."""

    cost: Float[Array, ""]
    error: Float[Array, ""]
    crowding: Float[Array, ""]


def _terms(point: Array, space: Space, error_of: Callable[[Experiment], Array]) -> tuple[Array, Terms]:
    experiment = space.at(point)
    error = error_of(experiment)
    crowding = experiment._crowding()
    frames = -2 * jnp.log2(experiment.step / space.first.step)
    cost = jnp.log(error) + _FRAME_COST * frames + 100 * jnp.maximum(crowding - 0.97, 0) ** 2
    return cost, Terms(cost, error, crowding)


@eqx.filter_jit
def predicted_terms(point: Any, space: Space, ensemble: Ensemble, band: Any) -> Terms:
    """At one point."""
    return _terms(point, space, lambda experiment: predict(experiment, ensemble, band).error)[1]


def _sloped(space: Space, error_of: Callable[[Experiment], Array], point: Any) -> tuple[Array, Terms]:
    return jax.grad(_terms, has_aux=True)(point, space, error_of)


def _predicted(ensemble: Ensemble, band: Array, experiment: Experiment) -> Array:
    return predict(experiment, ensemble, band).error


def design_experiment(
    start: Experiment | Result,
    vary: Mapping[str, Any],
    specimen: Any = None,
    *,
    band: Any = None,
    objective: str = "bound",
) -> Design:
    """The experiment with the least error, at the same dose on each unit of area, that the detector can sample.

    The `Design` has it as `experiment`, its probe as `window`, and the varied values as `parameters`.

    Args:
        start: An experiment, or the result of one. That is then the specimen too, unless another is given.
        vary: The two limits of each of "defocus", "step", "semi_angle", "astigmatism", "coma" and "spherical" that may
            change. For a free "phase_plate", the number of its points across the aperture.
        specimen: As for `predict_error`, and so is `band`.
        objective: "bound" lowers `predict_error`. "solver" goes on from there with the error of simulated fits that
            refine the probe, and changes all but the step.
    """
    if objective not in ("bound", "solver"):
        raise InputError(f"'objective' must be 'bound' or 'solver', not {objective!r}")
    if not isinstance(start, Experiment | Result) or (specimen is None and isinstance(start, Experiment)):
        raise InputError("give a Result, or an Experiment and a 'specimen'")
    first = experiment_of(start) if isinstance(start, Result) else start
    specimen = start if specimen is None else specimen
    space = _within_reach(space_of(first, vary))
    widths = as_band(band, first)
    ensemble = ensemble_of(specimen, first.detector, float(first.pixel_size), float(first.wavelength))
    point = _look_round(space, ensemble, widths)
    sloped = functools.partial(eqx.filter_jit(_sloped), space, jax.tree_util.Partial(_predicted, ensemble, widths))
    point, history = _descend(sloped, point, space.bounds(point), _PLATE_STEPS if space.points else _STEPS)
    if not history[-1] < _HOPELESS:
        raise InputError(
            f"the dose is too low for an image: the least error within these limits is {history[-1]:.2f}, where 1 is "
            "no image at all. Raise the dose, or ask for a coarser band"
        )
    if objective == "solver":
        near = space.at(point)
        bounds = space.bounds(point, {name: _NEAR * (name != "step") for name in space.names})
        with jax.enable_x64():
            sloped = functools.partial(_sloped, space, solver_error(near, specimen, widths))
            point, more = _descend(sloped, point, bounds, _SOLVER_STEPS)
        history += more
    best = space.at(point)
    before, after = (predict(experiment, ensemble, widths).error for experiment in (first, best))
    values = {name: getattr(best, name) for name in vary}
    return Design(best.probe(), before, after, jnp.asarray(history), parameters=values, experiment=best)


def _look_round(space: Space, ensemble: Ensemble, band: np.ndarray) -> Float[np.ndarray, " n"]:
    """The best of the first experiment and some others. A flat plate is a saddle, so it starts a little rough."""
    count = len(space.names)
    rng = np.random.default_rng(0)
    own = np.array([getattr(space.first, name) for name in space.names], float) - space.ends[:, 0]
    own = np.divide(own, np.ptp(space.ends, axis=1), out=0 * own, where=np.ptp(space.ends, axis=1) > 0).clip(0, 1)
    strata = rng.permuted(np.tile(np.linspace(0, 1, _LOOKS), (count, 1)), axis=1).T
    plate = 0.05 * rng.normal(size=space.points**2)
    candidates = [np.r_[point, plate] for point in (own, *strata[: _LOOKS * (count > 0)])]
    # The least crowded experiment has the smallest of everything, or none of it.
    nearest = np.divide(
        -space.ends[:, 0], np.ptp(space.ends, axis=1), out=0 * own, where=np.ptp(space.ends, axis=1) > 0
    )
    candidates.append(np.r_[nearest.clip(0, 1), plate])
    found = [predicted_terms(point, space, ensemble, band) for point in candidates]
    if (least := min(float(terms.crowding) for terms in found)) > 1:
        raise InputError(
            f"nothing within these limits can be sampled: at best the aperture, or the probe, is {least:.2f} times as "
            "wide as the detector, or the window, allows. Allow less defocus, or a smaller semi-angle"
        )
    return candidates[
        int(np.argmin([float(t.cost) if t.crowding <= 1 and np.isfinite(t.cost) else np.inf for t in found]))
    ]


def _descend(
    sloped: Callable[[np.ndarray], tuple[Array, Terms]], point: np.ndarray, bounds: list[Any], steps: int
) -> tuple[Float[np.ndarray, " n"], list[float]]:
    """L-BFGS within the limits. Returns the best point that can be sampled, and the errors on the way to it."""
    best: list[Any] = [np.inf, point]
    history: list[float] = []

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        gradient, terms = sloped(point)
        if terms.crowding <= 1 and terms.cost < best[0]:
            best[:] = float(terms.cost), point.copy()
            history.append(float(terms.error))
        return float(terms.cost), np.nan_to_num(np.asarray(gradient, float))

    options = {"maxfun": steps, "maxls": 4, "ftol": 2e-4 if (None, None) in bounds else 1e-3}
    scipy.optimize.minimize(evaluate, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best[1], history or [np.inf]
