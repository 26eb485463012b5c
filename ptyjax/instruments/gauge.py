"""Changes that leave the frames as they are, used to settle what a fit of the probe leaves open."""

import operator

import numpy as np
from jaxtyping import Array, Complex, Float

from ..effects.slices import Slices
from ..model.model import Model
from ..model.propagation import FarField, edge_share
from ..numerics.arrays import Values, namespace
from ..numerics.elementary import abs2, cis, cyclic_centre, filtered_by, frequency_grid
from .instrument import Image, Probe

# The ramp is refined at a longer lag only while the phase differences there agree this well.
_COHERENT = 0.3
# A beam with more than this share of its power at the rim fills its window. It has no centre, and cannot be moved.
_COMPACT = 0.04


def into_probe(model: Model, on_object: Complex[Values, "*shape"], on_probe: Complex[Values, "*window"]) -> Model:
    """The first slice gives up one factor, and the probe that falls on it takes the other."""
    x, probe = model.waves
    stack = next((effect for effect in model.effects if isinstance(effect, Slices)), None)
    probe = stack.carried(stack.carried(probe, 1) * on_probe, -1) if stack else probe * on_probe
    divided = namespace(x, on_object).concatenate([x[:1] / on_object, x[1:]])
    return model.replace(object=divided.astype(x.dtype), probe=probe.astype(x.dtype))


def without_ramp(image: Image) -> Model:
    """The object's phase ramp goes into the probe."""
    model = image.model
    ramp = ramp_in(namespace(image).where(image.lit, model.object.prod(axis=0), 0))
    return into_probe(model, ramp, ramp[*map(slice, model.window)])


def recentred(model: Model, given: Probe | None) -> Model:
    """The probe's centre of mass goes to the given one's, or to the middle, and the object with it."""
    if not isinstance(model.propagator, FarField):
        return model
    x, probe = model.waves
    sides = np.array(model.window, model.real_type)
    wanted = _centre_of(given) if given is not None and given.shape[1:] == model.window else sides // 2 / sides
    shift = ((wanted - _centre_of(probe) + 0.5) % 1 - 0.5) * sides
    is_compact = edge_share(_moved(probe, shift), model.window) < _COMPACT
    shift = namespace(probe, given).where(is_compact, shift, 0)
    return model.replace(object=_moved(x, shift), probe=_moved(probe, shift))


def _centre_of(probe: Probe) -> Float[Values, " axes"]:
    return cyclic_centre(abs2(probe).sum(axis=0))


def _moved(waves: Complex[Values, "stack *shape"], shift: Float[Values, " axes"]) -> Complex[Array, "stack *shape"]:
    frequencies = frequency_grid(waves.shape[1:], shift.dtype)
    return filtered_by(waves, cis(-2 * np.pi * sum(k * shift[axis] for axis, k in enumerate(frequencies))))


def ramp_in(x: Complex[Values, "*shape"]) -> Complex[Array, "*shape"]:
    """The plane wave in x."""
    return cis(sum(map(operator.mul, wave_vector(x), np.indices(x.shape, x.real.dtype, sparse=True))))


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
