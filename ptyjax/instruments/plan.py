"""From what the user asks, and what the instrument advises, to what is fitted."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np

from ..effects import Blur, Motion, Reflection, Source, Tails, Tilt, VaryingProbe
from ..effects.background import Background
from ..effects.frame_scale import FrameScale
from ..effects.modes import Modes, orthogonal_modes
from ..effects.positions import Positions
from ..effects.slices import Slices, stack_in
from ..effects.spectrum import Spectrum, count_colours, modes_a_colour
from ..errors import InputError
from ..model.checks import fails, require_memory
from ..model.effect import Effect, Setting, Waves, has_users_code, overrides
from ..model.likelihood import LikelihoodName
from ..model.propagation import FarField
from ..model.scan import depth_unit
from ..priors.anchor import Anchor
from ..units import format_length
from .instrument import Candidates, Image, Instrument, Probe, Request

SWITCHES: dict[str, Effect] = {
    "frame_scale": FrameScale(),
    "background": Background(),
    "tilt": Tilt(),
    "refine_positions": Positions(),
    "motion": Motion(),
    "source": Source(),
    "blur": Blur(),
    "varying_probe": VaryingProbe(),
    "tails": Tails(),
}
"""The effect that each of `Auto`'s switches stands for."""
# These cannot make up for a wrong probe, so if they are asked for they are there from the first pass.
_AT_ONCE = ("frame_scale", "background", "tilt")
# The thicknesses that are tried, in depths of field.
_DEPTHS = (3.0, 1.2, 7.0, 15.0)
_MOST_SLICES = 200
# A fit holds the object about this many times.
_COPIES = 12
# Of λ times the thickness: the least in squared pixels, and the most in those times the window's side.
_THINNEST = 0.01
_THICKEST = 100.0


class Plan(eqx.Module):
    """What is to be fitted."""

    candidates: Candidates = Candidates()
    own: tuple[Effect, ...] = ()
    """The user's effects and priors, and in double precision the anchor."""
    stacks: tuple[Slices, ...] = ()
    """For a thick specimen, its slices at each thickness that is tried."""
    thick_trial: Effect | None = None
    """If this wins its trial, the status says that the specimen is thick."""
    modes: int = eqx.field(static=True, default=1)
    """The most that are kept of a given probe."""
    free_probe: bool = eqx.field(static=True, default=False)
    likelihood: LikelihoodName | None = eqx.field(static=True, default=None)
    is_anchored: bool = eqx.field(static=True, default=False)
    """Whether the last passes keep the gauge, and run to the end."""
    rules_out: bool = eqx.field(static=True, default=False)
    """Whether the user has ruled out an effect."""
    fingerprint: str = eqx.field(static=True, default="")
    """That of the user's code, as in `Model`."""

    def without_geometry(self) -> "Plan":
        """Without the instrument's effects that bend or split its far field."""
        first = tuple(effect for effect in self.candidates.first if not isinstance(effect, Reflection | Spectrum))
        return dataclasses.replace(self, candidates=self.candidates._replace(first=first))

    @property
    def may_count(self) -> bool:
        """Whether the likelihood may be Poisson's."""
        return self.likelihood in (None, "poisson")

    @property
    def shows_object(self) -> bool:
        """Whether code of the user's sees the object, and so may count on its shape."""
        looks = (effect for effect in self.own if overrides(effect, "on_prior") or overrides(effect, "on_object"))
        return any(map(has_users_code, looks))


def adds_effects(request: Request) -> bool:
    """Whether there is more to fit than the object, under the given probe."""
    has_several = (request.modes or 1) > 1 or (request.slices or 1) > 1
    return has_several or any(request.switches.values()) or bool(request.effects or request.priors)


def has_colours(effects: Sequence[Effect]) -> bool:
    """Whether one of them splits the beam by wavelength."""
    return count_colours(effects) > 1


def comes_first(effect: Effect) -> bool:
    """Whether it acts on the far field on its way to the detector, and so before all that the detector does."""
    return isinstance(effect, Reflection)


def without_vacuum(image: Image) -> tuple[Effect, Waves] | None:
    """The slices of a fit and its waves, if trimming the stack changes them."""
    stack = stack_in(image.model.effects)
    return None if stack is None else stack.without_vacuum(image.model.waves, np.asarray(image.lit))


def strongest_modes(probe: Probe, count: int) -> Probe:
    """The best approximation of a mixed state by so many modes."""
    return orthogonal_modes(probe)[:count]


def plan_for(request: Request, instrument: Instrument, setting: Setting, probe_shape: tuple[int, ...]) -> Plan:
    """A flag is obeyed. What no flag settles is left to the instrument."""
    free_probe = not request.fixed_probe
    window = probe_shape[1:]
    begun = tuple(effect for effect in request.effects if _must_begin(effect))
    candidates = _switched(instrument.candidates(setting, window, request), request)
    candidates = candidates._replace(first=(*candidates.first, *begun))
    colours = count_colours(candidates.first)
    given_modes = modes_a_colour(probe_shape[0], colours)
    modes = request.modes or given_modes
    if request.switches.get("tails") and not (free_probe and isinstance(setting.scan.propagator, FarField)):
        raise InputError("'tails' needs a probe that is refined, and frames in the far field")
    if modes > given_modes and not free_probe:
        raise InputError(
            f"'modes' is {modes}, but 'window' has {given_modes}: only a probe that is refined can gain modes"
        )
    candidates = _with_modes(candidates, request, modes, colours)
    is_anchored = setting.mean.dtype == np.float64 and not setting.scan.periodic
    return Plan(
        candidates=candidates,
        own=(
            *(effect for effect in request.effects if not _must_begin(effect)),
            *request.priors,
            *([Anchor()] if is_anchored else []),
        ),
        stacks=_stacks(request, setting, modes, window),
        thick_trial=Slices(2) if free_probe and not request.slices else None,
        modes=modes * probe_shape[0] // given_modes,
        free_probe=free_probe,
        likelihood=request.likelihood,
        is_anchored=is_anchored,
        rules_out=not all(request.switches.values()),
    )


def _must_begin(effect: Effect) -> bool:
    """Whether it is one of ours that changes the waves' shapes as it begins."""
    return overrides(effect, "on_begin") and not has_users_code(effect)


def _switched(candidates: Candidates, request: Request) -> Candidates:
    settled = {type(SWITCHES[name]) for name in request.switches}
    left = Candidates(*(tuple(effect for effect in group if type(effect) not in settled) for group in candidates))
    asked = [name for name in SWITCHES if request.switches.get(name)]
    at_once = [name for name in asked if name in _AT_ONCE or request.fixed_probe]
    return left._replace(
        first=(*left.first, *(SWITCHES[name] for name in at_once)),
        later=(*left.later, *(SWITCHES[name] for name in asked if name not in at_once)),
    )


def _with_modes(candidates: Candidates, request: Request, modes: int, colours: int) -> Candidates:
    """More modes are tried only if their number is not given."""

    def is_worth_trying(effect: Effect) -> bool:
        return not isinstance(effect, Modes) or (bool(effect.count > modes) and not request.modes)

    given = (Modes(np.array(modes), colours),) if modes > 1 and not request.fixed_probe else ()
    worth = filter(is_worth_trying, candidates.trials)
    trials = tuple(Modes(effect.count, colours) if isinstance(effect, Modes) else effect for effect in worth)
    return candidates._replace(trials=trials, later=candidates.later + given)


def _stacks(request: Request, setting: Setting, modes: int, window: tuple[int, ...]) -> tuple[Slices, ...]:
    count = request.slices or 1
    if count == 1:
        return ()
    unit = depth_unit(setting.scan)
    shape = setting.scan.object_shape(window)
    values = count * (_COPIES * math.prod(shape) + 4 * modes * math.prod(window))
    advice = "use fewer slices, --region or --crop"
    require_memory(f"a fit of {count} slices of {shape} pixels", 2 * setting.mean.dtype.itemsize * values, advice)
    if count > _MOST_SLICES:
        raise InputError(f"'slices' is {count}, above the limit of {_MOST_SLICES}; no aperture resolves so many")
    stack = Slices(count, midway=not request.fixed_probe)
    if request.thickness is None:
        return tuple(dataclasses.replace(stack, depths=np.array(depths)) for depths in _DEPTHS)
    depth = request.thickness / unit
    if fails(depth, lambda depth: _THINNEST < depth < _THICKEST * min(window)):
        cause = "no wave changes over it" if depth < count else "the beam would spread far beyond its window"
        raise InputError(f"'thickness' is {format_length(float(request.thickness))}, and {cause}: check its unit")
    return (dataclasses.replace(stack, first=depth / count, growth=None),)
