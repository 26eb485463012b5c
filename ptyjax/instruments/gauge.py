"""Changes that leave the frames as they are, used to settle what a fit of the probe leaves open."""

import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..effects.slices import stack_in
from ..model.effect import with_images
from ..model.model import Model
from ..model.propagation import FarField, edge_share
from ..numerics.arrays import Values, namespace
from ..numerics.elementary import abs2, cis, cyclic_centre, filtered_by, frequency_grid
from ..numerics.ramps import plane_wave, ramp_in, wave_vector
from .instrument import Image, Probe

# A beam with more than this share of its power at the rim fills its window. It has no centre, and cannot be moved.
_COMPACT = 0.04
# Two probes are alike if they have this share of their power in common.
_ALIKE = 0.99


def into_probe(model: Model, on_object: Complex[Values, "*shape"], on_probe: Complex[Values, "*window"]) -> Model:
    """The first slice gives up one factor, and the probe that falls on it takes the other."""
    x, probe = model.waves
    stack = stack_in(model.effects)
    probe = stack.carried(stack.carried(probe, 1) * on_probe, -1) if stack else probe * on_probe
    divided = namespace(x, on_object).concatenate([x[:1] / on_object, x[1:]])
    return model.replace(object=divided.astype(x.dtype), probe=probe.astype(x.dtype))


def shared_by_slices(model: Model, phase: Float[np.ndarray, "*shape"], radians: Float[np.ndarray, " axes"]) -> Model:
    """The first slice has given up this phase, whose ramp has so many radians a pixel. Now all give an equal part.

    The beam then leans between the slices, and each moves with it.
    """
    stack = stack_in(model.effects)
    if stack is None:
        return model
    x = np.asarray(model.object) * cis(-phase / stack.count)
    x[0] *= cis(phase)
    left = 1 - np.arange(1, stack.count) / stack.count
    shifts = np.outer(np.cumsum(left), stack.spacing * stack.aspect * radians / (2 * np.pi))
    moved = [_moved(one[None], shift) for one, shift in zip(x[1:], shifts, strict=True)]
    return model.replace(object=np.concatenate([x[:1], *moved]).astype(model.object.dtype))


def without_ramp(image: Image, given: Probe | None = None) -> Model:
    """The object's phase ramp goes into the probe. But a probe much like the given one keeps that one's ramp."""
    model = image.model
    xp = namespace(image, given)
    radians = wave_vector(xp.where(image.lit, model.object.prod(axis=0), 0))
    if given is not None and given.shape[1:] == model.window:
        radians = xp.where(is_as_given(model, given), wave_vector(_against(model, given)), radians)
    ramp = plane_wave(radians, model.shape)
    return into_probe(model, ramp, ramp[*map(slice, model.window)])


def is_as_given(model: Model, given: Probe | None) -> Bool[Values, ""] | bool:
    """Whether the fit has left the given probe nearly as it was, but for a ramp and a factor."""
    if given is None or given.shape[1:] != model.window:
        return False
    products = _against(model, given)
    common = abs2((products / ramp_in(products)).sum())
    return common > _ALIKE * abs2(_first_mode(given)).sum() * abs2(model.probe[0]).sum()


def _against(model: Model, given: Probe) -> Complex[Values, "*window"]:
    return _first_mode(given) * model.probe[0].conj()


def _first_mode(probe: Probe) -> Complex[Values, "*window"]:
    """With a peak of 1, since a given probe may have any scale."""
    return probe[0] * (1 / namespace(probe).abs(probe).max())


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
    effects = with_images(model.effects, lambda images: _moved(images, shift))
    return model.replace(object=_moved(x, shift), probe=_moved(probe, shift), effects=effects)


def _centre_of(probe: Probe) -> Float[Values, " axes"]:
    return cyclic_centre(abs2(probe).sum(axis=0))


def _moved(waves: Complex[Values, "stack *shape"], shift: Float[Values, " axes"]) -> Complex[Array, "stack *shape"]:
    frequencies = frequency_grid(waves.shape[1:], shift.dtype)
    return filtered_by(waves, cis(-2 * np.pi * sum(k * shift[axis] for axis, k in enumerate(frequencies))))
