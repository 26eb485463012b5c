"""The base of priors, and users' functions as such."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from ..errors import InputError
from ..numerics.arrays import Scalar
from ..numerics.elementary import norm
from .effect import Effect, Waves

Penalty = Callable[[Complex[Array, "*shape"], Complex[Array, "modes *window"]], Float[Array, ""]]
"""Minus a log probability, from the object and the probe."""


class Prior(Effect):
    """An effect with nothing to fit."""

    held = ("weight",)

    def on_report(self, waves: Waves) -> str:
        return f"{type(self).__name__} prior"


class FunctionPrior(Prior):
    """A user's function of the object, or of each of its slices, and of the probe with unit norm.

    The function may be a pytree, such as an Equinox module. Its numbers are then leaves here, and have gradients.
    """

    numbers: list[Scalar | None]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    held = ("numbers",)

    def __init__(self, function: Penalty) -> None:
        leaves, self.structure = jax.tree.flatten(function)
        self.numbers = [leaf if _is_number(leaf) else None for leaf in leaves]
        self.others = tuple(None if _is_number(leaf) else leaf for leaf in leaves)

    def on_prior(self, waves: Waves) -> Float[Array, ""]:
        pairs = zip(self.numbers, self.others, strict=True)
        function = self.structure.unflatten(other if number is None else number for number, other in pairs)
        probe = waves.probe / norm(waves.probe)
        values = jax.vmap(lambda x: function(x, probe))(waves.object)
        if jnp.shape(values) != waves.object.shape[:1] or jnp.iscomplexobj(values):
            raise InputError("a function in 'priors' must return one real number")
        return values.sum()

    def on_report(self, waves: Waves) -> str:
        return "own prior"

    def _has_users_code(self) -> bool:
        return True


def as_priors(priors: Sequence[Prior | Penalty] | Prior | Penalty) -> tuple[Prior, ...]:
    """Check the argument `priors`, and wrap its functions."""
    listed = priors if isinstance(priors, Sequence) and not isinstance(priors, str) else (priors,)
    if not all(isinstance(prior, Prior) or (callable(prior) and not isinstance(prior, type)) for prior in listed):
        raise InputError(f"'priors' must be like TotalVariation(1.0), or functions, not {priors!r}")
    return tuple(prior if isinstance(prior, Prior) else FunctionPrior(prior) for prior in listed)


def _is_number(leaf: object) -> bool:
    return isinstance(leaf, float | complex) or eqx.is_array(leaf)
