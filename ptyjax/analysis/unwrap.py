"""A result's phase."""

import jax
import numpy as np
from jaxtyping import Float

from ..numerics.unwrap import unwrapped
from ..result.result import Result, slices_of


def unwrapped_phase(result: Result) -> Float[np.ndarray, "*shape"]:
    """The object's phase without its jumps of 2π. It differs from the wrapped phase by whole turns only.

    The turns are counted from empty space, if the result has that. Of a thick specimen it is the sum of the slices'
    phases, each of which is far less steep than the whole.
    """
    lit = None if result.lit is None else np.asarray(result.lit)
    phase = sum(unwrapped(one, lit) for one in np.asarray(slices_of(jax.device_get(result))))
    assert isinstance(phase, np.ndarray)
    if result.empty is None:
        return phase
    return phase - phase.dtype.type(2 * np.pi * np.round(np.median(phase[np.asarray(result.empty)]) / (2 * np.pi)))
