"""From the arguments of `fit` to an objective and passes over its frames."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...data.frames import Frames, ScanLabel, SeveralScans, TracedFrames
from ...data.minibatches import Minibatches, sample_minibatches
from ...data.stack import Stack, as_stack, sample_of
from ...diagnostics.survey import Survey, survey
from ...errors import InputError
from ...model.backends import Backend
from ...model.checks import as_array, require_signal
from ...model.effect import Effect, overrides
from ...model.misfit import require_counts_of
from ...model.model import Model, masked, placed, usable_backend, zero_first
from ...model.units import Gain, in_unit
from ...numerics.arrays import Values, in_precision, is_concrete, namespace, without_gradients
from ...numerics.pairs import as_pairs, from_pairs
from ...numerics.tracing import TracedFunction

Counts = Float[Values, "frames *detector"] | Stack


@dataclasses.dataclass(frozen=True)
class Builder:
    """A user's `build`, as a function of real arrays and of a scan's number."""

    build: Callable[..., Model | Sequence[Model]]
    rest: PyTree
    """The parameters that are not fitted."""
    per_scan: bool
    scans: int | None
    """How many models it must return, or None for a bare one."""

    def params(self, values: PyTree) -> PyTree:
        """The user's own pytree."""
        return eqx.combine(from_pairs(values), self.rest)

    def models(self, values: PyTree, number: Values | int = 0) -> list[Model]:
        """All of them, or with `per_scan` that of one scan."""
        built = self.build(self.params(values), number) if self.per_scan else self.build(self.params(values))
        models: list[Any] = list(built) if isinstance(built, list | tuple) else [built]
        if not all(isinstance(model, Model) for model in models):
            raise InputError(f"'build' must return a Model, or a list of them, not {type(built).__name__}")
        if len(models) != (1 if self.per_scan else self.scans or 1):
            raise InputError(f"'build' returns {len(models)} model(s), but 'counts' has {self.scans or 1} scan(s)")
        if any(overrides(effect, "on_object") for model in models for effect in model.effects):
            raise InputError("'fit' takes no constraint on the object: let 'build' make only objects that are allowed")
        return models

    def for_fit(self, which: int, units: Float[Values, " 1"], values: PyTree, number: Values) -> Model:
        """One of the models, placed, for counts in a unit. Its positions may go anywhere.

        The unit comes in an array. A scalar would become part of the trace, and each scan would be compiled anew.
        """
        unit = jnp.asarray(units)[0]
        model = placed(self.models(values, number)[which], overhang=np.inf)
        effects = (Gain(1 / unit), *in_unit(model.effects, 1 / unit))
        return model.replace(effects=in_precision(effects, model.real_type))


def split_params(params: PyTree) -> tuple[PyTree, PyTree]:
    """The floats and the arrays of floats, as real arrays; and all else."""
    is_fitted = jax.tree.map(lambda leaf: isinstance(leaf, float | complex) or eqx.is_inexact_array(leaf), params)
    fitted, rest = eqx.partition(params, is_fitted)
    if not jax.tree.leaves(fitted):
        raise InputError("'params' holds no floating-point number to fit")
    return as_pairs(jax.tree.map(lambda leaf: as_array(leaf, "params"), fitted)), rest


def as_counts(counts: Any, model: Model) -> Counts:
    """One scan's frames as a list, once they are known to suit its model."""
    frames = counts if isinstance(counts, Stack) else as_array(counts, "counts")
    if frames.dtype.kind == "c":
        raise InputError("'counts' must be real: pass |field|², not the field")
    require_counts_of(model, frames.shape)
    return frames if isinstance(frames, Stack) else frames.reshape(-1, *model.detector)


@dataclasses.dataclass(frozen=True)
class Storage:
    """How one scan's frames are stored."""

    model: Model
    """With no array but its mask."""
    minibatches: Minibatches
    label: ScanLabel
    real: np.dtype

    def converted(self, frames: Values, unit: Values) -> Values:
        """From stored frames to those that a fit takes."""
        return (zero_first(masked(frames, self.model), self.model) * (1 / unit)).astype(self.real)


def layouts_of(models: Sequence[Model], scans: int, per_scan: bool, seed: int) -> list[Storage]:
    """Scans that are built one by one are all like the first."""
    layouts = []
    for number in range(scans):
        model = models[0 if per_scan else number]
        count = len(model.corners)
        sizes = math.prod(model.detector), math.prod(model.shape)
        minibatches = sample_minibatches(np.zeros(count, bool), count, *sizes, seed, scans)
        label = ScanLabel(like_scan=number) if per_scan else ScanLabel(unlike_scan=number)
        bare = jax.tree.map(lambda _: None, model).replace(mask=model.mask)
        layouts.append(Storage(bare, minibatches, label, model.real_type))
    return layouts


def saturation_of(models: Sequence[Model], scans: int) -> Values | None:
    """The level that the models state. In a single scan it may also be found, for which None stands."""
    levels = without_gradients([model.saturation for model in models])
    if is_concrete(levels) and len({None if level is None else float(level) for level in levels}) > 1:
        raise InputError("the scans saturate at different levels: state one for all, and put NaN where it is too high")
    return np.array(np.inf) if levels[0] is None and scans > 1 else levels[0]


def first_look(counts: Counts, layout: Storage, saturation: Values | None) -> tuple[Float[Values, ""], Survey]:
    """The counts that the fit calls 1, and what a sample of the frames shows in that unit."""
    sample = without_gradients(counts[sample_of(counts.shape)])
    sample = layout.converted(np.asarray(sample) if is_concrete(sample, layout.model) else sample, np.ones(()))
    xp = namespace(sample)
    sizes = xp.where(sample == sample, abs(sample), 0)
    require_signal("counts", sizes)
    unit = sizes.mean()
    seen = survey(sample / unit)
    if saturation is not None:
        seen = seen._replace(saturation=(saturation / unit * (1 - 1e-6)).astype(unit.dtype))
    return unit, seen


def host_frames(counts: Sequence[Counts], layouts: Sequence[Storage], unit: Values) -> SeveralScans:
    """Frames that stream if they must, and go to all devices."""

    def frames(own: Counts, layout: Storage) -> Frames:
        whole = as_stack(own)
        stack = Stack(lambda some: np.asarray(layout.converted(whole.read(some), unit)), whole.shape, layout.real)
        return Frames(stack, layout.minibatches, label=layout.label, scans=len(layouts))

    return SeveralScans(list(map(frames, counts, layouts)))


def traced_frames(layouts: Sequence[Storage], converted: Sequence[Array]) -> SeveralScans:
    """Frames inside a transformation of JAX's."""
    pairs = zip(converted, layouts, strict=True)
    return SeveralScans([TracedFrames(own, layout.minibatches, layout.label) for own, layout in pairs])


def traced_builders(builder: Builder, count: int, values: PyTree, unit: Values) -> tuple[TracedFunction, ...]:
    """One for each model that `build` returns."""
    number = np.zeros((), np.int32)
    return tuple(
        TracedFunction(functools.partial(builder.for_fit, n, unit[None]), values, number) for n in range(count)
    )


def backends_for(models: Sequence[Model], is_traced: bool) -> tuple[Backend, ...]:
    """The fastest for each."""
    wanted = Backend.BY_PLATFORM if is_traced else Backend.KERNEL
    return tuple(usable_backend(wanted, model.detector, model.real_type) for model in models)


def traced_penalty(
    builder: Builder, values: PyTree, priors: Sequence[Effect], penalty: Callable[[PyTree], Array] | None
) -> TracedFunction | None:
    """The sum of the user's penalty, of the priors on each model, and of those of the models' own effects."""

    def summed(values: PyTree) -> Array | None:
        terms: list[Array | None] = [] if penalty is None else [penalty(builder.params(values))]
        for model in () if builder.per_scan else builder.models(values):
            terms += [effect.on_prior(model.waves) for effect in (*priors, *model.effects)]
        if any(jnp.shape(term) or jnp.iscomplexobj(term) for term in jax.tree.leaves(terms)):
            raise InputError("'penalty' must return one real number")
        return jax.tree.reduce(jnp.add, terms) if jax.tree.leaves(terms) else None

    traced = TracedFunction(summed, values)
    return traced if traced.trace.result.num_leaves else None
