"""The ramp of an image's phase."""

import operator

import numpy as np
from jaxtyping import Array, Complex, Float

from .arrays import Values, namespace
from .elementary import cis

# The ramp is refined at a longer lag only while the phase differences there agree this well.
_COHERENT = 0.3


def ramp_in(x: Complex[Values, "*shape"]) -> Complex[Array, "*shape"]:
    """The plane wave in x."""
    return plane_wave(wave_vector(x), x.shape)


def plane_wave(radians: Float[Values, " axes"], shape: tuple[int, ...]) -> Complex[Array, "*shape"]:
    """With so many radians a pixel."""
    return cis(sum(map(operator.mul, radians, np.indices(shape, radians.dtype, sparse=True))))


def wave_vector(x: Complex[Values, "*shape"]) -> Float[Values, " axes"]:
    """That plane wave's radians a pixel. Neighbouring pixels give them without wrapping, and longer lags accurately."""
    xp = namespace(x)
    components = []
    for axis, side in enumerate(x.shape):
        lines = xp.moveaxis(x, axis, 0)
        radians = xp.zeros((), x.real.dtype)
        for lag in sorted({1, max(side // 16, 1), max(side // 4, 1)} - {side}):
            products = lines[:-lag].conj() * lines[lag:]
            left = products.sum() * cis(-radians * lag)
            is_coherent = abs(left) > _COHERENT * abs(products).sum()
            radians = radians + xp.angle(xp.where(is_coherent, left, 1)) / lag
        components.append(radians)
    return xp.stack(components)
