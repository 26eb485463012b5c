"""The misfit of some frames, and its gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..feeding.block import Block
from ..model.backends import expected_frames, frames_at_once, misfit_and_slopes
from ..model.likelihood import Batch
from ..model.patches import extend
from ..numerics.pairs import Pair, as_pairs
from .fit import Estimate, Fit, exposures, has, penalty, scene_of, unknowns, with_unknowns


class Total(NamedTuple):
    """A sum over frames."""

    sums: Float[Array, "frames 3"]
    """For each frame its misfit, Σ (√model − √counts)² and Σ counts."""
    gradient: Estimate


def no_total(fit: Fit) -> Total:
    light = fit.geometry.light
    return Total(jnp.zeros((len(light), 3), light.dtype), jax.tree.map(jnp.zeros_like, unknowns(fit)))


def add_block(total: Total | None, block: Block, fit: Fit) -> Total:
    """The total with every frame of a block, on all devices."""
    rows, numbers = block.rows.ravel(), block.numbers.ravel()
    own = block.summed(batch_total(fit, Batch(block.counts, rows, numbers), block.most))
    return own if total is None else jax.tree.map(jnp.add, total, own)


def batch_total(fit: Fit, batch: Batch, most: int) -> Total:
    """Of one device's frames, no more than `most` at a time."""
    geometry, values = fit.geometry, unknowns(fit)
    x, fold = jax.vjp(lambda x: _extended(x, fit), values.object)
    rest, wanted = values._replace(object=None), _wanted(fit)  # type: ignore[arg-type]

    def add(total: Total, some: Batch) -> Total:
        scene, pull_back = jax.vjp(lambda rest: scene_of(with_unknowns(fit, rest), some.numbers), rest)
        given = (geometry.corners[some.numbers], scene, geometry.path, fit.likelihood, some)
        sums, in_object, in_scene = misfit_and_slopes(x, *given, total.gradient.object, wanted)  # type: ignore[arg-type]
        in_rest = jax.tree.map(jnp.add, total.gradient._replace(object=None), pull_back(in_scene)[0])  # type: ignore[arg-type]
        present = jnp.where(some.rows >= 0, some.numbers, len(total.sums))
        return Total(total.sums.at[present].add(sums, mode="drop"), in_rest._replace(object=in_object))

    most = min(most, frames_at_once(scene_of(fit, batch.numbers), geometry.path, fit.likelihood))
    zero = Total(no_total(fit).sums, jax.tree.map(jnp.zeros_like, rest._replace(object=x)))  # type: ignore[arg-type]
    sums, gradient = in_chunks(add, zero, _in_use(batch, fit), most)
    return Total(sums, gradient._replace(object=fold(gradient.object)[0]))


def is_all_kernel(fit: Fit) -> bool:
    """Whether XLA has nothing to do for each pixel of each frame, as far as that shows without a trace."""
    path, is_hooked = fit.geometry.path, has(fit, "on_frames") or has(fit, "on_probe")
    return (
        path.has_kernel
        and not is_hooked
        and fit.likelihood.reach is None
        and fit.estimate.probe.shape[1:] == path.detector
    )


def predicted(fit: Fit, numbers: Int[Array, " batch"]) -> Float[Array, "batch *detector"]:
    """The expected counts of some frames."""
    x = _extended(as_pairs(fit.estimate.object), fit)
    return expected_frames(x, fit.geometry.corners[numbers], scene_of(fit, numbers), fit.geometry.path)


def in_chunks(add: Callable[[Any, Batch], Any], total: Any, batch: Batch, most: int) -> Any:
    """total = add(total, chunk), for chunks of equal size."""
    count = -(-len(batch.rows) // most)
    if count == 1:
        return add(total, batch)
    spare = (0, -len(batch.rows) % count)
    chunks = (
        jnp.pad(v, spare, constant_values=n).reshape(count, -1) for v, n in ((batch.rows, -1), (batch.numbers, 0))
    )

    def step(total: Any, chunk: tuple[Array, Array]) -> tuple[Any, None]:
        return add(total, Batch(batch.counts, *chunk)), None

    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), total, tuple(chunks))[0]  # type: ignore[arg-type]


def with_priors(fit: Fit, gradient: Estimate, share: Any = 1.0) -> tuple[Float[Array, ""], Estimate]:
    """A share of the penalty, and a gradient plus that of this share."""
    if not has(fit, "on_prior"):
        return jnp.zeros_like(fit.prior_weight), gradient
    value, slope = jax.value_and_grad(lambda values: share * penalty(with_unknowns(fit, values)))(unknowns(fit))
    return value, jax.tree.map(jnp.add, gradient, slope)


def _in_use(batch: Batch, fit: Fit) -> Batch:
    return batch._replace(rows=jnp.where(fit.geometry.light[batch.numbers] > 0, batch.rows, -1))


def _extended(x: Pair, fit: Fit) -> Pair:
    return jax.tree.map(lambda part: extend(part, fit.estimate.probe.shape[1:], fit.geometry.periodic), x)


def _wanted(fit: Fit) -> tuple[Any, Any]:
    """Whether the probe, and the shots' shifts, foci or tilts, depend on something that is fitted."""
    stages = exposures(fit, jnp.zeros(1, int))

    def is_fitted(*fields: str) -> Array:
        changes = [
            any(getattr(a, f) is not getattr(b, f) for f in fields) for a, b in zip(stages, stages[1:], strict=False)
        ]
        return jnp.any(jnp.array(changes, bool) & (fit.free > 0))

    return is_fitted("probe") | (not fit.geometry.fixed_probe), is_fitted("shift", "focus", "tilt")
