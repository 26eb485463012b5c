"""`misfit`: how far a model's frames are from the counts, with the kernel's speed and all of JAX's derivatives."""

from typing import Any, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, ArrayLike, Float

from ..errors import InputError
from ..numerics.arrays import Values
from ..numerics.elementary import dot
from ..numerics.pairs import as_pairs
from .backends import Backend
from .checks import as_intensities
from .gradient import batch_total, on_xla, wanted_for
from .likelihood import Batch, Distance, Likelihood, LikelihoodName
from .model import Model, for_program, masked, placed, zero_first


def misfit(
    model: Model, counts: Float[ArrayLike, "frames *detector"], likelihood: LikelihoodName = "amplitude"
) -> Float[Array, ""]:
    """The distance of `model.frames()` from the counts, summed over the pixels that were measured.

    A pixel that the scan masks, or whose count is NaN, is left out. One that saturates is a lower bound.

    Args:
        counts: Laid out as the scan's frames are.
        likelihood: With f for the model's frames and c for the counts, the sum is over
            (√f − √c)² for "amplitude", (f − c + c ln(c / f)) / 2 for "poisson", and (f − c)² for "gaussian".
    """
    require_likelihood_name(likelihood)
    if not isinstance(model, Model):
        raise InputError(f"'model' must be a Model, not {type(model).__name__}")
    counts = as_intensities(counts)
    require_counts_of(model, counts.shape)
    return misfit_of_placed(for_program(placed(model), Backend.BY_PLATFORM), counts, likelihood)


def require_likelihood_name(name: str | None) -> None:
    """Refuse any other."""
    if name not in get_args(LikelihoodName):
        raise InputError(f"'likelihood' must be one of {get_args(LikelihoodName)}, not {name!r}")


def require_counts_of(model: Model, shape: tuple[int, ...]) -> None:
    """Refuse counts that are not laid out like the model's frames."""
    expected = (model.shape if model.is_grid else (len(model.corners),)) + model.detector
    if shape != expected:
        advice = "; give Model the detector's size as 'frequencies'" if shape[0] == expected[0] else ""
        raise InputError(f"'counts' has shape {shape}, but the model's frames have {expected}{advice}")


def named_likelihood(name: LikelihoodName, mean: Float[Values, ""], saturation: Values | None) -> Likelihood:
    """For counts of this mean size. Its offset is too small to matter, or for least squares, too large."""
    rounding = np.finfo(mean.dtype).eps
    offset = mean / (0.01 * rounding) if name == "gaussian" else mean * rounding**2
    distance = Distance.AMPLITUDE if name == "amplitude" else Distance.POISSON
    level = np.asarray(np.inf, mean.dtype) if saturation is None else saturation.astype(mean.dtype)
    return Likelihood(np.asarray(distance, np.int32), offset, level)


@eqx.filter_jit
def misfit_of_placed(model: Model, counts: Array, name: LikelihoodName) -> Float[Array, ""]:
    """`misfit`, for checked arguments, by the model's own back end."""
    counts = jnp.asarray(zero_first(masked(counts.reshape(-1, *model.detector), model), model), model.real_type)
    mean = jax.lax.stop_gradient(jnp.mean(jnp.where(jnp.isnan(counts), 0, abs(counts)))) + 1e-20
    likelihood = named_likelihood(name, mean, jax.lax.stop_gradient(model.saturation))
    value = _value(model, counts, likelihood)
    return 4 * likelihood.offset * value if name == "gaussian" else value


def _value_and_gradient(free: Model, frozen: Model, counts: Array, likelihood: Likelihood) -> tuple[Array, list[Array]]:
    """The gradient comes as the leaves of `free`."""
    numbers = jnp.arange(len(counts), dtype=np.int32)
    total = batch_total(free, frozen, Batch(counts, numbers, numbers), likelihood, wanted_for(free, frozen))
    return total.sums[:, 0].sum(), jax.tree.leaves(total.gradient)


def _by_xla(free: Model, frozen: Model, counts: Array, likelihood: Likelihood) -> tuple[Array, list[Array]]:
    return _value_and_gradient(on_xla(free), on_xla(frozen), counts, likelihood)


# The kernel gives a value and a gradient. Any higher derivative is XLA's.
_first_order = jax.custom_jvp(_value_and_gradient)
_first_order.defjvp(lambda primals, tangents: jax.jvp(_by_xla, primals, tangents))


@jax.custom_jvp
def _value(model: Model, counts: Array, likelihood: Likelihood) -> Array:
    return _value_and_gradient(*eqx.partition(model, False), counts, likelihood)[0]


def _value_jvp(primals: tuple[Model, Array, Likelihood], tangents: tuple[Any, Any, Any]) -> tuple[Array, Array]:
    """Only the gradients in the arrays that change are computed. The kernel has none in the counts."""
    model, counts, likelihood = primals
    changes, counts_change, _ = jax.tree.map(lambda tangent: not isinstance(tangent, SymbolicZero), tangents)
    if counts_change:
        filled = jax.tree.map(lambda p, t: zero_from_primal(p) if isinstance(t, SymbolicZero) else t, primals, tangents)
        return jax.jvp(lambda model, *rest: _by_xla(*eqx.partition(model, False), *rest)[0], primals, filled)
    free, frozen = eqx.partition(model, changes)
    value, gradient = _first_order(as_pairs(free), frozen, counts, likelihood)
    return value, dot(gradient, jax.tree.leaves(as_pairs(eqx.filter(tangents[0], changes))))


_value.defjvp(_value_jvp, symbolic_zeros=True)
