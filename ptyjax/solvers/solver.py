"""The base class of solvers, and the result for a model that one of them has found."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..diagnostics.noise import first_likelihood
from ..errors import InputError
from ..model.backends import Backend
from ..model.effect import Setting
from ..model.model import Model, for_program, masked, model_on, placed, prepared, with_rows
from ..model.scan import depth_unit
from ..model.units import Gain, in_unit
from ..numerics.arrays import Values, is_concrete, is_eager, namespace, without_gradients
from ..numerics.elementary import norm
from ..numerics.implicit import fix_global_phase
from ..optimize.leaves.objective import ModelObjective
from ..progress import Listener
from ..result.result import Result
from .assessment import as_result, examine, own_effects, saved
from .fit_data import FitData, first_look, fit_data
from .problem import Problem


class Solver(eqx.Module):
    """The base of all solvers. Pass one to `reconstruct` or `compare`.

    For one of your own, subclass it and write `solve`. Its arguments are checked first, and its answer becomes a
    `Result` with a status, as a built-in solver's does.
    """

    def solve(self, model: Model, counts: Float[Array, "frames *detector"]) -> Model | Inexact[Array, "*shape"]:
        """Fit the counts, and return the fitted model, or only its object.

        Args:
            model: The start. It has the given probe, or else a guess, and an even object that gives as many counts as
                were measured. With `start=`, it is that result's model.
            counts: Laid out like `model.frames()`, with NaN where nothing was measured.
        """
        raise InputError(f"{type(self).__name__} has no 'solve': write one, or pass the solver to `reconstruct`")

    def _solve(self, problem: Problem, start: Result | None, listener: Listener | None) -> Result:
        first = (
            _first_model(problem) if start is None else start.model_on(problem.scan).replace(is_grid=problem.is_grid)
        )
        counts = masked(problem.frames, problem.scan)
        found = self.solve(first, counts.reshape(problem.shape + problem.detector) if problem.is_grid else counts)  # type: ignore[arg-type]
        return assess(problem, _as_model(found, first, type(self).__name__), solver=type(self).__name__)

    def _streams(self, problem: Problem) -> bool:
        """Whether, outside `jax.jit`, it can leave this problem's frames on disk."""
        return False


def known_model(problem: Problem, x: Complex[Values, "*shape"], unit: Values | float = 1.0) -> Model:
    """The model of an object under the problem's probe, with the effects that calibration has measured."""
    real = problem.frames.dtype
    setting = Setting(problem.scan, np.ones((), real), np.ones(problem.detector, real), ())
    effects = tuple(prepared(effect, setting) for effect in problem.instrument.known_effects(unit))
    return model_on(problem.scan, x, problem.probe, problem.detector, effects=effects)


def assess_object(problem: Problem, x: Complex[Values, "*shape"], **fields: Any) -> Result:
    """The result for an object that is 1 where it leaves the beam as bright as the mean frame."""
    unit, brightness = problem.units()
    scale = (unit * np.prod(problem.detector).item()) ** 0.5 / brightness
    causes = (f"{fields['solver']} fits the object alone: try the default solver.",)
    result = assess(problem, known_model(problem, x * scale), causes=causes, **fields)
    return dataclasses.replace(result, object=fix_global_phase(result.object, result.lit))  # type: ignore[arg-type]


def assess(problem: Problem, model: Model, **fields: Any) -> Result:
    """The result for a model in the units of the counts. Only its waves, and the given fields, have a derivative."""
    constant, constant_model = without_gradients((problem, model))
    data = fit_data(first_look(constant, is_traced=not is_eager(constant, constant_model)))
    constant_model = placed(jax.device_get(constant_model))
    objective, image = data.settled(_objective_of(constant_model, data))
    evidence = examine(data, objective, image, problem.instrument)
    if not data.is_traced:
        verdict = problem.instrument.sign_verdict(image, data.stated, 0, problem.has_probe)
        evidence = evidence._replace(sign_warning=verdict.warning)

    in_counts = data.setting._replace(unit=np.ones((), model.real_type))
    entries, waves = saved(constant_model.effects, model.waves, in_counts, len(data))
    entries |= {name: values for name in ("frame_scale", "background") if (values := getattr(model, name)) is not None}
    if model.spacing is not None:
        entries["slice_spacing"] = namespace(model.spacing).prod(model.spacing) ** (1 / model.axes) * depth_unit(
            data.stated
        )
    fields["_own_effects"] = own_effects(constant_model.effects, len(data))
    return as_result(problem, data, objective, image, evidence, waves, entries, **fields)


def _objective_of(model: Model, data: FitData) -> ModelObjective:
    """A placed model, with the rows and in the unit that a fit would have."""
    rows = data.rows
    unit = data.setting.unit
    model = with_rows(model, rows)
    effects = (Gain(1 / unit), *in_unit(model.effects, 1 / unit))
    model = model.replace(**model.waves._asdict(), effects=effects)
    model = for_program(data.cast(model.replace(mask=None)), Backend.XLA if data.is_traced else Backend.KERNEL)
    objective = ModelObjective(
        likelihood=first_likelihood(data.seen),
        active=data.is_present,
        prior_weight=data.seen.photon / 2,
        model=model,
        brightness=np.ones(len(rows)),
        is_fitted=np.zeros(len(effects), bool),
        fixed_probe=True,
    )
    return data.cast(objective)


def _first_model(problem: Problem) -> Model:
    """It is laid out as the frames are, and its positions have a gradient."""
    look = first_look(without_gradients(problem), is_traced=not is_concrete(problem) or not is_eager())
    size = (look.setting.unit * look.seen.mean.sum()) ** 0.5
    probe: Values = problem.probe
    if not problem.has_probe:
        guess = next(filter(None, problem.instrument.starts(None, look.setting)))[0].probe
        probe = (guess * (size / norm(guess))).astype(probe.dtype)
    x = jax.numpy.full(problem.shape, size / norm(probe), probe.dtype)
    scan = problem.scan
    return known_model(problem, x).replace(
        probe=probe,
        positions=scan.positions.astype(problem.frames.dtype),
        centered=scan.centered,
        is_grid=problem.is_grid,
        mask=scan.mask,
        saturation=scan.saturation,
    )


def _as_model(found: Model | Values, first: Model, name: str) -> Model:
    if isinstance(found, Model):
        if (len(found.corners), found.detector) != (len(first.corners), first.detector):
            raise InputError(f"{name}.solve returned a model of other frames than it was given")
        return found
    if not eqx.is_array(found) or found.shape != first.object.shape:
        what = f"an array of shape {found.shape}" if eqx.is_array(found) else type(found).__name__
        raise InputError(f"{name}.solve must return a Model, or an object of shape {first.object.shape}, not {what}")
    return first.replace(object=found.astype(first.object.dtype))
