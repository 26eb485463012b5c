"""Users' functions inside compiled programs.

`jax.jit` knows a function by its identity. One that reads a global would keep the first value for good, and a new
closure would be compiled anew. So a user's function is traced on every call, and known by what was traced.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun
from jaxtyping import PyTree

from .arrays import Values, is_concrete


@dataclasses.dataclass(frozen=True)
class _Trace:
    digest: str
    result: Any
    """The structure of the function's result."""
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)


class TracedFunction(eqx.Module):
    """A function as a pytree. The arrays that it closes over are its leaves, so it can be differentiated in them."""

    constants: list[Values]
    trace: _Trace = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], *arguments: PyTree) -> None:
        closed, result = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*arguments)
        self.constants = list(closed.consts)
        self.trace = _Trace(_digest(closed.jaxpr), jax.tree.structure(result), closed.jaxpr)

    def __call__(self, *arguments: PyTree) -> Any:
        leaves = jaxpr_as_fun(ClosedJaxpr(self.trace.jaxpr, self.constants))(*jax.tree.leaves(arguments))
        return self.trace.result.unflatten(leaves)

    def depends_on_arguments(self) -> Any:
        """For each leaf of the result, whether it may change with the arguments."""
        jaxpr = self.trace.jaxpr
        changing = set(jaxpr.invars)

        def changes(variable: Any) -> bool:
            return not isinstance(variable, Literal) and variable in changing

        for equation in jaxpr.eqns:
            if any(map(changes, equation.invars)):
                changing.update(equation.outvars)
        return self.trace.result.unflatten(map(changes, jaxpr.outvars))

    def fingerprint(self) -> str:
        """A text that changes with the trace, and with the value of any constant."""
        return self.trace.digest + _digest_of_values(self.constants)


def shapes_of(tree: PyTree) -> PyTree:
    """The shape and the type of each array, which is all that a trace needs."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def _digest(jaxpr: Jaxpr) -> str:
    """Its text leaves out the values of arrays that its equations, and the programs inside them, hold."""
    return hashlib.sha256((str(jaxpr) + _digest_of_values(_inner_values(jaxpr))).encode()).hexdigest()


def _inner_values(jaxpr: Any) -> list[Any]:
    values = []
    for equation in jaxpr.eqns:
        values += [variable.val for variable in equation.invars if isinstance(variable, Literal)]
        for inner in jax.tree.leaves(equation.params):
            if isinstance(inner, ClosedJaxpr):
                values += [*inner.consts, *_inner_values(inner.jaxpr)]
            elif isinstance(inner, Jaxpr):
                values += _inner_values(inner)
    return values


def _digest_of_values(values: list[Any]) -> str:
    digest = hashlib.sha256()
    for value in values:
        if not is_concrete(value):
            digest.update(str(id(value)).encode())
        elif jax.dtypes.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key):
            digest.update(np.asarray(jax.random.key_data(value)).tobytes())
        else:
            digest.update(np.asarray(value).tobytes())
    return digest.hexdigest()
