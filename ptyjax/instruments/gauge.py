"""Changes that leave the frames as they are, used to settle what a fit of the probe leaves open."""

import operator
from typing import Any

import numpy as np
from jaxtyping import Array, Complex, Float

from ..descent.fit import Fit
from ..effects.slices import Slices
from ..model.propagation import FarField, edge_share
from ..numerics.compiling import namespace
from ..numerics.elementary import abs2, cis, cyclic_centre, filtered_by, frequency_grid
from .instrument import Image

# The ramp is refined at a longer lag only while the phase differences there agree this well.
_COHERENT = 0.3
# A beam with more than this share of its power at the rim fills its window. It has no centre, and cannot be moved.
_COMPACT = 0.04


def into_probe(fit: Fit, on_object: Complex[Array, "*shape"], on_probe: Complex[Array, "*window"]) -> Fit:
    """The first slice gives up one factor, and the probe that falls on it takes the other."""
    (x, probe, effects), xp = fit.estimate, namespace(fit, on_object)
    stack = next((effect for effect in effects if isinstance(effect, Slices)), None)
    probe = stack.carried(stack.carried(probe, 1) * on_probe, -1) if stack else probe * on_probe
    x = xp.concatenate([x[:1] / on_object, x[1:]]).astype(x.dtype)
    return fit.with_estimate(object=x, probe=probe.astype(x.dtype))


def without_ramp(image: Image) -> Fit:
    """The object's phase ramp goes into the probe."""
    x, probe, _ = image.fit.estimate
    factor = ramp_in(namespace(image).where(image.lit, x.prod(axis=0), 0))
    return into_probe(image.fit, factor, factor[*map(slice, probe.shape[1:])])


def recentred(fit: Fit, given: Complex[Array, "modes *window"] | None) -> Fit:
    """The probe's centre of mass goes to the given one's, or to the middle, and the object with it."""
    (x, probe, _), xp = fit.estimate, namespace(fit, given)
    sides = np.array(probe.shape[1:], probe.real.dtype)
    if not isinstance(fit.geometry.path.propagator, FarField):
        return fit
    is_alike = given is not None and given.shape[1:] == probe.shape[1:]
    wanted = cyclic_centre(abs2(given).sum(axis=0)) if is_alike else sides // 2 / sides  # type: ignore[arg-type]
    shift = ((wanted - cyclic_centre(abs2(probe).sum(axis=0)) + 0.5) % 1 - 0.5) * sides

    def moved(values: Array, shift: Array) -> Array:
        grids = frequency_grid(values.shape[1:], shift.dtype)
        return filtered_by(values, cis(-2 * np.pi * sum(k * shift[axis] for axis, k in enumerate(grids))))

    shift = xp.where(edge_share(moved(probe, shift), probe.shape[1:]) < _COMPACT, shift, 0)
    return fit.with_estimate(object=moved(x, shift), probe=moved(probe, shift))


def ramp_in(x: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """The plane wave in x."""
    return cis(sum(map(operator.mul, ramp_slopes(x), np.indices(x.shape, x.real.dtype, sparse=True))))


def ramp_slopes(x: Complex[Array, "*shape"]) -> Float[Array, " axes"]:
    """Neighbouring pixels give them without wrapping, and longer lags make them accurate."""
    xp, slopes = namespace(x), []
    for axis, side in enumerate(x.shape):
        slope: Any = xp.zeros((), x.real.dtype)
        for lag in sorted({1, max(side // 16, 1), max(side // 4, 1)} - {side}):
            products = xp.moveaxis(x, axis, 0)[:-lag].conj() * xp.moveaxis(x, axis, 0)[lag:]
            total = products.sum() * cis(-slope * lag)
            slope = slope + xp.angle(xp.where(abs(total) > _COHERENT * abs(products).sum(), total, 1)) / lag
        slopes.append(slope)
    return xp.stack(slopes)
