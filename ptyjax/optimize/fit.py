"""`fit`: minimise the misfit of a model over any pytree that it is built from."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..data.stack import Stack
from ..diagnostics.noise import first_likelihood
from ..errors import InputError
from ..model.checks import is_optimizer, per_axis
from ..model.effect import overrides
from ..model.likelihood import LikelihoodName
from ..model.misfit import require_likelihood_name
from ..model.model import Model, placed
from ..model.prior import Penalty, Prior, as_priors
from ..numerics.arrays import in_precision, is_concrete, is_eager, on_device, without_gradients
from ..progress import Listener, Progress, Stage
from .derivative import differentiable
from .full_batch import EXACT
from .objective import OnPass, residual_of
from .report import FitReport
from .tree import building
from .tree.descent import Descent
from .tree.objective import BuiltObjective

# L-BFGS ends when a pass gains less than this share of the misfit.
_TOLERANCE = 1e-5


def fit(
    build: Callable[..., Model | Sequence[Model]],
    params: PyTree,
    counts: Float[ArrayLike, "frames *detector"] | Stack | Sequence[ArrayLike | Stack],
    *,
    priors: Sequence[Prior | Penalty] | Prior | Penalty = (),
    penalty: Callable[[PyTree], Float[Array, ""]] | None = None,
    likelihood: LikelihoodName | None = None,
    optimizer: Any = None,
    per_scan: bool = False,
    tolerance: float | None = None,
    passes: int = 1000,
    progress: Listener | None = None,
    seed: int = 0,
) -> tuple[PyTree, FitReport]:
    """Find the parameters for which `build(params)` best gives the counts. Returns them, and a report with a status.

    It takes steps on minibatches, and then by L-BFGS. The size of each parameter's steps is measured from the model, so
    any unit will do. It works under `jax.jit` and `jax.vmap`, and the answer has an implicit derivative in the counts
    and in whatever `build` and the priors close over.

    Args:
        build: A pure function from the parameters to a `Model`, or to a list of them.
        params: Any pytree. Its floats and its arrays of floats, real or complex, are fitted from these values.
        counts: Laid out like the model's frames, or a list with such for each model. NaN marks what was not measured.
        priors: As for `Auto`, except that constraints are refused. They act on each model's object and probe.
        penalty: A function of the parameters that returns minus a log probability.
        likelihood: As for `misfit`. By default it is chosen to suit the noise.
        optimizer: An optax optimiser, which takes the steps on minibatches on the parameters as they are.
        per_scan: For a long list of scans of one shape. `build(params, n)` is then called with a traced number, and
            returns the model of scan n alone.
        tolerance: L-BFGS ends when a pass gains less than this share of the misfit. By default 1e-5, and in double
            precision it runs to the end.
        passes: The most that L-BFGS may take from one start, and the most that `optimizer` may.
        progress: Called after each pass over the frames, outside `jax.jit`.
        seed: Of the minibatches.
    """
    _check_options(likelihood, optimizer, tolerance, passes)
    own_priors = as_priors(priors)
    if any(overrides(prior, "on_object") for prior in own_priors):
        raise InputError("'fit' takes no constraint on the object: let 'build' make only objects that are allowed")

    is_list = isinstance(counts, list | tuple)
    listed = list(counts) if isinstance(counts, list | tuple) else [counts]
    values, rest = building.split_params(params)
    builder = building.Builder(build, rest, per_scan, len(listed) if is_list else None)
    models = builder.models(values)
    if per_scan and (own_priors or any(overrides(effect, "on_prior") for effect in models[0].effects)):
        raise InputError("with 'per_scan', give a 'penalty' on the parameters in place of priors on the model")
    for model in models:
        placed(model)  # It refuses positions outside the object.
    scans = [building.as_counts(own, models[0 if per_scan else n]) for n, own in enumerate(listed)]
    layouts = building.layouts_of(models, len(scans), per_scan, seed)
    unit, seen = building.first_look(scans[0], layouts[0], building.saturation_of(models, len(scans)))

    real = models[0].real_type
    values = in_precision(values, real)
    lengths = [len(own) for own in scans]
    objective = BuiltObjective(
        likelihood=in_precision(first_likelihood(seen, likelihood in (None, "poisson")), real),
        active=np.ones(sum(lengths), bool),
        prior_weight=(seen.photon / 2).astype(real),
        values=values,
        builders=building.traced_builders(builder, len(models), values, unit),
        log_prior=building.traced_penalty(builder, values, own_priors, penalty),
        first_frames=np.cumsum([0, *lengths[:-1]], dtype=np.int32),
        backends=(),
        frame_pixels=seen.mean.size,
    )

    def whole(own: building.Counts, layout: building.Storage) -> Array:
        return jnp.asarray(layout.converted(own[:], unit))

    constant, constant_scans = without_gradients((objective, scans))
    is_traced = not is_eager(constant, constant_scans)
    if is_traced:
        frames = building.traced_frames(layouts, list(map(whole, constant_scans, layouts)))
        constant = jax.tree.map(jnp.asarray, constant)
    else:
        frames = building.host_frames(constant_scans, layouts, unit)
    constant = constant.replace(backends=building.backends_for(models, is_traced))
    tolerance = tolerance or (EXACT if real == np.float64 else _TOLERANCE)
    listen = _listeners(progress, builder)
    best, report = Descent(frames, seen, likelihood, optimizer, tolerance, passes, seed, listen).minimise(constant)

    if not is_concrete(objective, scans):
        best = best.replace(builders=objective.builders, log_prior=objective.log_prior)
        frames_of = functools.partial(building.traced_frames, layouts)
        best = differentiable(best, list(map(whole, scans, layouts)), frames_of)
    return builder.params(on_device(best.values)), on_device(report)


def _check_options(likelihood: str | None, optimizer: object, tolerance: float | None, passes: int) -> None:
    if likelihood is not None:
        require_likelihood_name(likelihood)
    if optimizer is not None and not is_optimizer(optimizer):
        raise InputError(f"'optimizer' must be like optax.adam(0.03), not {optimizer!r}")
    if tolerance is not None and not 0 < tolerance < 1:
        raise InputError(f"'tolerance' must be between 0 and 1, not {tolerance!r}")
    per_axis("passes", passes, 1)


def _listeners(progress: Listener | None, builder: building.Builder) -> Callable[[Stage], OnPass | None]:
    """For each stage, what tells the user's listener of its passes."""
    passes = itertools.count(1)

    def tell(stage: Stage, objective: Any, sums: np.ndarray) -> None:
        assert progress is not None
        progress(Progress(stage, next(passes), residual_of(sums), lambda: builder.params(objective.values)))

    return lambda stage: None if progress is None else functools.partial(tell, stage)
